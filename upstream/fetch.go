package upstream

import (
	"context"
	"errors"
)

const (
	// maxJoins bounds how often a request starts over on one source because of what others did.
	maxJoins = 4
	// maxPrefetches bounds the fetches that no client waits for.
	maxPrefetches = 256
)

// Fetch returns a blob as soon as there are bytes that may be sent. From then on
// the download goes on when ctx ends or the Stream is closed, and the blob is kept
// if it is right and there is room. The error may be a *Redirect.
func (f *Fetcher) Fetch(ctx context.Context, request Request) (*Stream, error) {
	p, err := f.planFor(request)
	if err != nil {
		return nil, err
	}
	if request.Object != nil {
		request.Size = 0 // the bucket knows better
	} else if mode := f.options.Mode; mode == RedirectOnly || mode == RedirectAndCache {
		if err := f.redirect(ctx, p); err != nil {
			return nil, err
		}
	}
	order := f.candidatesFor(p)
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
	stream.download.withLock(func(s *inflight) { s.streaming = true })
	stream.ctx, stream.cancel = mergeContexts(ctx, f.closing)
	return stream, nil
}

// redirect returns nil for a source that needs the operator's password, which clients lack.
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

// fetchInBackground does nothing if the blob is being fetched, or too many are: the next miss will try again.
func (f *Fetcher) prefetch(p *plan, first source) {
	key := string(p.hash[:]) + p.key()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.prefetches[key] || len(f.prefetches) >= maxPrefetches || f.closing.Err() != nil {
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
	})
}

// fetching succeeds with a download that may be sent: verified or, unless careful, large.
func (f *Fetcher) fetchAttempt(p *plan, expectedSize int64, verifyFirst bool) attempt[*Stream] {
	return func(ctx context.Context, from source, onProgress func()) (stream *Stream, err error) {
		want := streamCondition{expectedSize, verifyFirst || f.negativeCache.penaltyOf(p.hash, from.base) == penaltyVerifyFirst}
		for joins := range maxJoins {
			var d *download
			if d, err = f.join(p, from, joins > 0); err != nil {
				return nil, err
			}
			var state progress
			if state, err = want.await(ctx, d, onProgress); err == nil && state.err != nil {
				err = f.awaitDirectSlot(ctx, from)
			}
			if err == nil {
				return newStream(d, p, state, expectedSize), nil
			}
			f.leave(d)
			if ctx.Err() != nil || !errors.Is(err, errSuperseded) && (d.from.requestKey() == from.requestKey() || !mayDependOnRequest(err)) {
				break
			}
		}
		return nil, err
	}
}

// awaitPacedTurn is for a client that will need one, and is better refused now than cut later.
func (f *Fetcher) awaitDirectSlot(ctx context.Context, from source) error {
	release, err := from.pool.directRequests.acquire(ctx, from.host(), f.timing.slotWait)
	if err == nil {
		release()
	}
	return err
}

// mayDependOnAddress is false for failures that it would only take time to meet again.
func mayDependOnRequest(err error) bool {
	return !errors.Is(err, errNoAnswer) && !errors.Is(err, errStalled) && !errors.Is(err, ErrBusy)
}

// expectation is what one request needs of a download before it takes unverified bytes.
type streamCondition struct {
	// size is the client's word, or 0. It can only make the request wait for the hash.
	size        int64
	verifyFirst bool
}

func (e streamCondition) sizeDiffers(state progress) bool {
	return e.size > 0 && state.large && (state.received > e.size || state.info.Size >= 0 && state.info.Size != e.size)
}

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
	return state, nil // with no room to wait for the hash in, the stream checks it on the way
}
