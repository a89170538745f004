package upstream

import (
	"context"
	"errors"
)

const (
	// maxJoins bounds how many downloads from one source a request joins in a row. It
	// joins again when a download was superseded, or failed for another client's request.
	maxJoins = 4
	// maxPrefetches bounds the background fetches that RedirectAndCache runs at once.
	maxPrefetches = 256
)

// Fetch gets a blob from the request's sources, and returns as soon as there are bytes
// that may be sent. The caller must close the Stream. The download continues even if ctx
// ends or the Stream is closed, unless a server that a client named then sends too slowly.
// The blob is stored if its hash is right and there is room. The error may be a *Redirect
// in the redirect modes, and in any mode for a blob larger than MaxBytes.
func (f *Fetcher) Fetch(ctx context.Context, request Request) (*Stream, error) {
	ctx = watchClient(ctx)
	p, err := f.planFor(request)
	if err != nil {
		return nil, err
	}
	if request.Object != nil {
		request.Size = 0 // the object's own size is authoritative
	} else if mode := f.options.Mode; mode == RedirectOnly || mode == RedirectAndCache {
		err := f.redirect(ctx, p)
		if _, found := errors.AsType[*Redirect](err); err != nil && !found && len(p.remembered) > 0 {
			return f.fetchRemembered(ctx, p, err)
		} else if err != nil {
			return nil, err
		}
	}
	order := f.addRemembered(f.candidatesFor(p), p)
	if from, ok := f.inflightSource(p); ok {
		order.putFirst(from)
	}
	verifyFirst := f.negativeCache.penaltyOf(p.hash, p.key()) == penaltyVerifyFirst
	stream, err := race(ctx, order, f.timing.hedge, f.fetchAttempt(p, request.Size, verifyFirst))
	if err != nil && request.Object != nil {
		return nil, asBucketMiss(err)
	} else if err != nil {
		return nil, asMiss(err)
	}
	return f.deliver(ctx, stream), nil
}

// deliver makes the winner of a race ready for its client, and returns it.
func (f *Fetcher) deliver(ctx context.Context, stream *Stream) *Stream {
	stream.download.withLock(func(s *inflight) { s.streaming = true })
	if stream.ctx = ctx; !stream.verified { // else it waits for nothing
		stream.ctx, stream.cancel = mergeContexts(ctx, f.closing)
	}
	stream.passesOnHints = f.rememberFetched(stream)
	return stream
}

// redirect finds a source that has the blob and returns a *Redirect to it, or the error of
// the miss. In RedirectAndCache mode it also starts a prefetch, unless the blob is known
// to exceed MaxBytes. It returns nil if the source needs the operator's password, which
// clients lack, so that the caller proxies the blob.
func (f *Fetcher) redirect(ctx context.Context, p *plan) error {
	found, err := f.locate(ctx, p)
	if err != nil || found.url.User != nil {
		return err
	}
	if limit := f.options.MaxBytes; f.options.Mode == RedirectAndCache && (limit == 0 || found.size <= limit) {
		f.prefetch(p, found.from)
	}
	return &Redirect{URL: redactURL(found.url)}
}

// prefetch downloads a blob into the store in the background. It asks the source given as
// first, and then the plan's others. It does nothing if the same prefetch is running, or
// too many are: the next miss will try again.
func (f *Fetcher) prefetch(p *plan, first source) {
	key := string(p.hash[:]) + p.key()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.prefetches[key] || f.closing.Err() != nil || !f.prefetchBudget.Reserve(p.client, 1) {
		return
	}
	f.prefetches[key] = true
	f.running.Go(func() {
		order := f.candidatesFor(p)
		order.putFirst(first)
		if stream, err := race(f.closing, order, f.timing.hedge, f.fetchAttempt(p, 0, true)); err == nil {
			_ = stream.Close()
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.prefetches, key)
		f.prefetchBudget.Release(p.client, 1)
	})
}

// fetchAttempt returns the attempt that a fetch makes on each source. The attempt joins or
// starts the source's download, and succeeds once bytes may be sent: when the blob is
// verified or, unless verifyFirst is set, known to be large. expectedSize is the size that
// the client gave, or 0.
func (f *Fetcher) fetchAttempt(p *plan, expectedSize int64, verifyFirst bool) attempt[*Stream] {
	return func(ctx context.Context, from source, onProgress func()) (*Stream, error) {
		if from.isRemembered() {
			return f.rememberedAttempt(ctx, p, from, onProgress)
		}
		want := streamCondition{size: expectedSize, verifyFirst: verifyFirst || f.negativeCache.penaltyOf(p.hash, from.base) == penaltyVerifyFirst}
		return f.joinAndAwait(ctx, p, from, want, onProgress)
	}
}

// joinAndAwait joins or starts a source's download, and returns a Stream once want is met.
func (f *Fetcher) joinAndAwait(ctx context.Context, p *plan, from source, want streamCondition, onProgress func()) (stream *Stream, err error) {
	for joins := range maxJoins {
		var d *download
		if d, err = f.join(p, from, joins > 0); err != nil {
			return nil, err
		}
		var state progress
		if state, err = want.await(ctx, d, onProgress); err == nil && state.err != nil {
			if err = state.err; !from.isRemembered() { // a direct fetch would pass on unverified bytes
				err = f.awaitDirectSlot(ctx, from)
			}
		}
		if err == nil {
			return newStream(d, p, state, want.size), nil
		}
		f.leave(d, isAbandoned(ctx))
		if ctx.Err() != nil || !isWorthRejoining(err, d.from, from) {
			break
		}
	}
	return nil, err
}

// awaitDirectSlot waits until a slot for a direct fetch from the source is free, and does
// not keep the slot. A client that will need a direct fetch is better refused now, with
// ErrBusy, than cut off in the middle of the body.
func (f *Fetcher) awaitDirectSlot(ctx context.Context, from source) error {
	release, err := from.pool.directRequests.Acquire(ctx, from.client, from.host(), f.timing.slotWait)
	if err == nil {
		release()
	}
	return err
}

// isWorthRejoining reports whether a request should try its source, own, again after the
// failure of a download that was started for the source joined. That is so if the download was
// superseded, or its failure could be due to another client's use of the limits, extension or
// CDN-Loop header. A timeout would only take time to meet again.
func isWorthRejoining(err error, joined, own source) bool {
	switch {
	case errors.Is(err, errSuperseded):
		return true
	case errors.Is(err, ErrBusy), errors.Is(err, errNoRoom):
		return joined.client != own.client
	}
	return joined.requestKey() != own.requestKey() && !errors.Is(err, errNoAnswer) && !errors.Is(err, errStalled)
}

// streamCondition is what one request requires of a download before it accepts unverified
// bytes.
type streamCondition struct {
	// size is the size that the client gave, or 0. If the download has another size, the
	// request waits for the hash check.
	size int64
	// verifyFirst makes the request wait for the hash check however large the blob is,
	// unless there is no room to spool the blob.
	verifyFirst bool
}

// sizeDiffers reports whether a large download is known to have another size than the
// client gave.
func (e streamCondition) sizeDiffers(state progress) bool {
	return e.size > 0 && state.large && (state.received > e.size || state.info.Size >= 0 && state.info.Size != e.size)
}

// await waits until the download is verified, has failed, or may be streamed unverified.
// It calls onProgress as bytes arrive. A download that ran out of room counts as success,
// with errNoRoom in the returned state, since the reader can fetch the rest directly. If
// such a download has another size than the client gave, the error is errSizeHinted.
func (e streamCondition) await(ctx context.Context, d *download, onProgress func()) (progress, error) {
	var seen int64
	state, err := d.spool.await(ctx, func(state progress) bool {
		if e.sizeDiffers(state) {
			return false
		}
		if state.received >= seen+minProgress {
			seen = state.received
			onProgress()
		}
		return state.large && !e.verifyFirst
	})
	switch {
	case err != nil, state.err == nil:
		return state, err
	case !errors.Is(state.err, errNoRoom):
		return state, state.err
	case e.sizeDiffers(state):
		return state, errSizeHinted
	}
	return state, nil // with no room to spool the blob, the reader checks the hash as it goes
}
