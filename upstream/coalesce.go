package upstream

import (
	"context"
	"slices"
)

// sharing is who a download is for. The Fetcher's mutex guards it.
type inflight struct {
	// plan has only the sources that all who joined have in theirs, so turning to
	// one of them gives no client bytes from another's hint.
	plan *plan
	// asked are the other sources that the download may have bytes from.
	fallbacksUsed []source
	// answered is set once the source has begun to send.
	responded bool
	// followed is set once a client is sent unverified bytes. Only then is it worth
	// going on from another source, and then the download goes on if everyone leaves.
	streaming bool
	users     int
}

// join returns the download from a source, and starts one if there is none that
// the request can use. With exact, one that may yet be refused for another
// client's extension or CDN-Loop will not do. The caller must leave it.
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

func (d *download) canJoin(p *plan, from source, exact bool) bool {
	switch {
	case d.from.base != from.base || slices.ContainsFunc(d.fallbacksUsed, func(s source) bool { return !p.permits(s) }):
		return false
	case d.responded:
		return true
	case exact:
		return d.from.requestKey() == from.requestKey()
	}
	// Two caches that point at each other could each wait for the other's download.
	// They cannot if every wait is for a request that has come at least as far.
	return d.from.hops() >= from.hops()
}

// leave stops a download that no one is waiting for any more.
func (f *Fetcher) leave(d *download) {
	f.mu.Lock()
	if d.users--; d.users == 0 && !d.streaming {
		f.cancelDownload(d, context.Canceled)
	}
	f.mu.Unlock()
	d.spool.release()
}

// drop stops a download and takes it out of the table. The caller holds the mutex.
func (f *Fetcher) cancelDownload(d *download, why error) {
	d.cancel(why)
	if rest := slices.DeleteFunc(f.downloads[d.hash], func(other *download) bool { return other == d }); len(rest) > 0 {
		f.downloads[d.hash] = rest
	} else {
		delete(f.downloads, d.hash)
	}
}

// underWay returns a source that is already sending the blob, if the operator's
// order or an earlier race of this very plan has chosen it.
func (f *Fetcher) inflightSource(p *plan) (source, bool) {
	key := p.key()
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range f.downloads[p.hash] {
		if !d.streaming || d.from.clientChosen && d.planKey != key || !d.canJoin(p, d.from, false) {
			continue
		}
		if i := slices.IndexFunc(p.sources, func(s source) bool { return s.base == d.from.base }); i >= 0 {
			return p.sources[i], true
		}
		return d.from, true // one of an author's
	}
	return source{}, false
}

func (d *download) withLock(use func(*inflight)) {
	d.fetcher.mu.Lock()
	defer d.fetcher.mu.Unlock()
	use(&d.inflight)
}

// noteAnswered is false if a download that could not be joined in time has been answered first.
func (d *download) markResponded() (first bool) {
	d.withLock(func(s *inflight) {
		first = !slices.ContainsFunc(d.fetcher.downloads[d.hash], func(other *download) bool {
			return other.responded && other.from.base == d.from.base && len(other.fallbacksUsed) == 0
		})
		s.responded = first
	})
	return first
}

// land takes a download out of the table, so that a request made after an answer
// never gets that same answer. A stored blob makes the other downloads needless.
func (d *download) finalize(stored bool) {
	f := d.fetcher
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cancelDownload(d, context.Canceled)
	for stored && len(f.downloads[d.hash]) > 0 {
		f.cancelDownload(f.downloads[d.hash][0], errSuperseded)
	}
}

func (d *download) fallbacks() *candidates {
	p := &plan{}
	d.withLock(func(s *inflight) {
		if s.streaming {
			p = s.plan
		}
	})
	return d.fetcher.fallbackCandidates(p)
}

func (d *download) permits(from source) (permitted bool) {
	d.withLock(func(s *inflight) { permitted = from.base == d.from.base || s.plan.permits(from) })
	return permitted
}

// enlist keeps those who did not choose a source from joining once it may be used.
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
