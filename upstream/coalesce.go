package upstream

import (
	"context"
	"slices"
)

// inflight is the state by which requests are coalesced onto one download: how many have
// joined, and which sources they all allow. Fetcher.mu guards it.
type inflight struct {
	// plan has only the sources that are in the plans of all requests that joined, so
	// falling back to one of them gives no client bytes from another's hint.
	plan *plan
	// fallbacksUsed are the sources, besides its own, that the download may have bytes
	// from.
	fallbacksUsed []source
	// responded is set once the source has begun to send.
	responded bool
	// streaming is set once Fetch has returned a Stream, so a client may have been sent
	// unverified bytes. Only then is it worth resuming from another source, and then the
	// download continues even if every client leaves.
	streaming bool
	// users counts the requests that have joined and not left.
	users int
}

// join returns the download from a source, and starts one if there is none that the
// request can use. With exact, a download that has no response yet is joined only if it
// sent the same extension and CDN-Loop, since another client's may be refused, and is charged
// to the same client. The caller must call leave.
func (f *Fetcher) join(p *plan, from source, exact bool) (*download, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.closing.Err(); err != nil {
		return nil, err
	}
	for _, d := range f.downloads[p.hash] {
		if d.canJoin(p, from, exact) {
			d.plan = d.plan.intersect(p)
			d.users++
			d.spool.retain()
			return d, nil
		}
	}
	d := f.newDownload(p, from)
	d.users++
	d.spool.retain()
	f.downloads[p.hash] = append(f.downloads[p.hash], d)
	f.running.Go(d.run)
	return d, nil
}

// canJoin reports whether a request with plan p may use this download as its download from
// a source. The server must be the same, and p must permit every fallback that was used.
// For exact, see join. Fetcher.mu must be held.
func (d *download) canJoin(p *plan, from source, exact bool) bool {
	switch {
	case d.from.base != from.base || slices.ContainsFunc(d.fallbacksUsed, func(s source) bool { return !p.permits(s) }):
		return false
	case d.responded:
		return true
	case d.from.client != from.client && (exact || !d.from.pool.requests.HasRoom(d.from.client, from.host())):
		return false // the download may fail or wait because another client has used up its part of a limit
	case exact:
		return d.from.requestKey() == from.requestKey()
	}
	// Two caches that point at each other could each wait for the other's download.
	// They cannot if every wait is for a request that has come at least as far.
	return d.from.hops() >= from.hops()
}

// leave undoes a join. When the last request leaves, the download is cancelled unless it
// is already streaming. abandoned says that the request's client has gone.
func (f *Fetcher) leave(d *download, abandoned bool) {
	f.mu.Lock()
	if d.users--; d.users == 0 && !d.streaming {
		d.abandoned.Store(abandoned)
		f.cancelDownload(d, context.Canceled)
	}
	f.mu.Unlock()
	d.spool.release()
}

// cancelDownload cancels a download with the cause why, and takes it out of f.downloads.
// f.mu must be held.
func (f *Fetcher) cancelDownload(d *download, why error) {
	d.cancel(why)
	if rest := slices.DeleteFunc(f.downloads[d.hash], func(other *download) bool { return other == d }); len(rest) > 0 {
		f.downloads[d.hash] = rest
	} else {
		delete(f.downloads, d.hash)
	}
}

// inflightSource returns a source that is already streaming the blob to a client, for this
// plan to ask first. A source that a client chose counts only if that client had the same
// plan, and a remembered source never does. The result is false if there is no such source.
func (f *Fetcher) inflightSource(p *plan) (source, bool) {
	key := p.key()
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range f.downloads[p.hash] {
		if !d.streaming || d.from.isRemembered() || d.from.clientChosen && d.planKey != key || !d.canJoin(p, d.from, false) {
			continue
		}
		if i := slices.IndexFunc(p.sources, func(s source) bool { return s.base == d.from.base }); i >= 0 {
			return p.sources[i], true
		}
		return p.adopt(d.from), true // a server from an author's list
	}
	return source{}, false
}

// withLock calls use on the download's inflight state, with Fetcher.mu held.
func (d *download) withLock(use func(*inflight)) {
	d.fetcher.mu.Lock()
	defer d.fetcher.mu.Unlock()
	use(&d.inflight)
}

// markResponded records that the source has begun to send. It returns false, and records
// nothing, if another download from the same server has already done so and has used no
// fallback. This download is then a duplicate.
func (d *download) markResponded() (first bool) {
	d.withLock(func(s *inflight) {
		first = !slices.ContainsFunc(d.fetcher.downloads[d.hash], func(other *download) bool {
			return other.responded && other.from.base == d.from.base && len(other.fallbacksUsed) == 0
		})
		s.responded = first
	})
	return first
}

// finalize takes a finished download out of Fetcher.downloads. It runs before the result
// is published, so that a request made after a failure never joins the download that
// failed.
func (d *download) finalize() {
	d.withLock(func(*inflight) { d.fetcher.cancelDownload(d, context.Canceled) })
}

// supersedeOthers cancels the blob's other downloads with errSuperseded, if the store has kept the blob.
func (d *download) supersedeOthers() {
	f := d.fetcher
	var others []*download
	d.withLock(func(*inflight) { others = slices.Clone(f.downloads[d.hash]) })
	if len(others) == 0 {
		return
	}
	stored, err := f.store.Get(d.hash)
	if err != nil {
		return
	}
	_ = stored.File.Close()
	d.withLock(func(*inflight) {
		for _, other := range others {
			f.cancelDownload(other, errSuperseded)
		}
	})
}

// fallbacks returns the sources from which the download may resume: those that all joined
// requests allow. There are none until the download is streaming.
func (d *download) fallbacks() *candidates {
	p := &plan{}
	d.withLock(func(s *inflight) {
		if s.streaming {
			p = s.plan
		}
	})
	return d.fetcher.fallbackCandidates(p)
}

// permits reports whether a source is the download's own, or one that all joined requests
// allow.
func (d *download) permits(from source) (permitted bool) {
	d.withLock(func(s *inflight) { permitted = from.base == d.from.base || s.plan.permits(from) })
	return permitted
}

// registerFallback records that the download may take bytes from a source, so that
// requests that did not choose that source can no longer join. It returns false if a
// request that has already joined does not allow the source.
func (d *download) registerFallback(from source) (permitted bool) {
	if from.base == d.from.base {
		return true
	}
	d.withLock(func(s *inflight) {
		if permitted = s.plan.permits(from); permitted && !hasBase(s.fallbacksUsed, from.base) {
			s.fallbacksUsed = append(s.fallbacksUsed, from)
		}
	})
	return permitted
}
