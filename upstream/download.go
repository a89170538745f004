package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
)

const (
	// verifyFirstSize is the largest blob that is verified before its first byte is sent,
	// so that a source with wrong bytes can be skipped without the client noticing.
	verifyFirstSize = 1 << 20
	copyBufferSize  = 128 << 10
	// minAbandonedProgress is the least that a download from a client's hint must receive
	// in each stall timeout once no client is using it. At minProgress, such a download
	// could keep its request slot for days.
	minAbandonedProgress = 1 << 20
)

// download copies one blob from one source, and that source's fallbacks, into a spool and
// then the store. Requests that reach the same source join the same download.
type download struct {
	fetcher *Fetcher
	hash    cache.Hash
	from    source
	// planKey is the key of the plan that started the download.
	planKey string
	spool   spool
	inflight

	ctx    context.Context
	cancel context.CancelCauseFunc
	// outcomeKnown is cancelled once the blob is verified, or known to be wrong or too
	// large. That stops direct fetches and size requests, which then have no point.
	outcomeKnown     context.Context
	markOutcomeKnown context.CancelFunc
	// usedSources is the transfer's usedSources as of its last read, for other goroutines
	// to load. It is nil until a read has succeeded.
	usedSources atomic.Pointer[[]source]

	// noRanges is set once the sources of the plan with planKey have shown that none of
	// them serves ranges.
	noRanges    atomic.Bool
	measureOnce sync.Once
}

// newDownload returns a download that has not started. It holds one reference to its
// spool, which run releases.
func (f *Fetcher) newDownload(p *plan, from source) *download {
	d := &download{fetcher: f, hash: p.hash, from: from, planKey: p.key(), inflight: inflight{plan: p}}
	d.ctx, d.cancel = context.WithCancelCause(f.closing)
	d.outcomeKnown, d.markOutcomeKnown = context.WithCancel(context.Background())
	d.spool.retain()
	return d
}

// run performs the download, takes it out of Fetcher.downloads, and publishes the result
// in the spool. It has a goroutine of its own, so it does not end with the request that
// started it.
func (d *download) run() {
	defer d.spool.release()
	info, stored, err := d.fetchAndStore()
	if err != nil && d.ctx.Err() != nil {
		err = context.Cause(d.ctx)
	}
	d.finalize(stored)
	d.spool.update(func(p *progress) {
		if p.err = err; err == nil {
			p.info, p.received, p.verified = info, info.Size, true
		}
	})
	if err == nil || isFinal(err) {
		d.markOutcomeKnown()
	}
}

// isFinal reports whether a download's failure is one that its readers cannot get past
// with a direct fetch: wrong bytes, or a blob that is too large.
func isFinal(err error) bool { return errors.Is(err, cache.ErrMismatch) || errors.Is(err, ErrTooLarge) }

// fetchAndStore fetches the blob into the spool, checks its hash, and commits it to the
// store. A nil error means that the spool has the verified blob. stored is false if the
// store did not keep it, and the blob is then served all the same.
func (d *download) fetchAndStore() (info cache.Info, stored bool, err error) {
	f := d.fetcher
	// A download that finished since the caller's miss may have stored it.
	if blob, err := f.store.Get(d.hash); err == nil {
		d.spool.file = blob.File
		return blob.Info, true, nil
	}
	t := &transfer{fetcher: f, ctx: d.ctx, fallbacks: d.fallbacks, permits: d.permits, registerFallback: d.registerFallback, limit: f.limitFor(d.from), end: -1, size: -1}
	defer t.Close()
	if err := t.begin(d.ctx, singleCandidate(d.from)); err != nil {
		return cache.Info{}, false, err
	}
	if !d.markResponded() {
		return cache.Info{}, false, errSuperseded
	}
	s, declaredType := f.newScratch(d.from), t.current.declaredType
	d.spool.file = s
	if d.from.isOversized() {
		_ = s.moveToMemory() // so that a large blob is passed through, and no seek fetches it whole
	}
	err = d.copyToSpool(s, t, declaredType)
	_ = t.Close()
	// The hash decides, not err: a source may promise more bytes than the right blob has.
	if s.sum() != d.hash {
		return cache.Info{}, false, d.handleFailure(err, t)
	}
	f.recordSuccess(t.current.from)
	if d.from.object == nil {
		info, _, err = s.commit(d.hash, declaredType, nil)
	} else {
		info, err = d.describe(s, s.size, ""), s.commitCopy(d.from.object)
	}
	if err != nil {
		if !d.from.isOversized() {
			f.options.Log.Info().Stringer("blob", d.hash).Err(err).Msg("a fetched blob was served but not kept")
		}
		return d.describe(s, s.size, declaredType), false, nil
	}
	f.options.Log.Debug().Stringer("blob", d.hash).Int64("size", info.Size).Str("source", d.from.base).Msg("fetched")
	return info, true, nil
}

// copyToSpool copies the transfer into s, the download's temporary storage, and tells the spool's
// readers of each write. If the disk has no room, a small blob moves to memory and a large one
// fails with errNoRoom. It returns nil at the end of the bytes, and does not check the hash.
func (d *download) copyToSpool(s *scratch, t *transfer, declaredType string) error {
	buffer, checked, checkedSize := bufferFor(t.size), time.Now(), int64(0)
	for large, ended := false, false; !ended; {
		n, err := t.Read(buffer)
		if ended = errors.Is(err, io.EOF); err != nil && !ended {
			return err
		}
		d.usedSources.Store(new(t.usedSources))
		if !ended && time.Since(checked) >= d.fetcher.timing.stall {
			if s.size-checkedSize < minAbandonedProgress && d.isAbandonedHint() {
				return errStalled
			}
			checked, checkedSize = time.Now(), s.size
		}
		if _, err = s.Write(buffer[:n]); err != nil && !large && !s.inMemory {
			if err = s.moveToMemory(); err == nil {
				_, err = s.Write(buffer[:n])
			}
		}
		if err != nil && large {
			return fmt.Errorf("%w: %v", errNoRoom, err) //nolint:errorlint // a full temp space must not count as ErrBusy
		} else if err != nil {
			return err
		}
		var info cache.Info
		turnsLarge := !large && max(s.size, t.size) > verifyFirstSize
		if turnsLarge {
			large, info = true, d.describe(s, t.size, declaredType)
		}
		d.spool.update(func(p *progress) {
			if p.received = s.size; turnsLarge {
				p.large, p.info = true, info
			}
			if large && s.inMemory { // in the same update, or a reader could expect the download to go on
				p.err = errNoRoom
			}
		})
		if large && s.inMemory {
			return errNoRoom
		}
	}
	return nil
}

// isAbandonedHint reports whether the download is from a server that a client named, and
// no request is using it any more.
func (d *download) isAbandonedHint() (abandoned bool) {
	d.withLock(func(s *inflight) { abandoned = s.users == 0 && d.from.pool == d.fetcher.guarded })
	return abandoned
}

// handleFailure records a download whose bytes do not have the blob's hash, so that the
// next request does not meet the same failure first, and returns the error for its
// readers. err is why the copy stopped, or nil if it reached the end, which gives
// cache.ErrMismatch.
func (d *download) handleFailure(err error, t *transfer) error {
	f := d.fetcher
	var p *plan
	var streaming bool
	d.withLock(func(s *inflight) { p, streaming = s.plan, s.streaming })
	switch {
	case err == nil:
		f.recordBadBytes(p, t.usedSources, cache.ErrMismatch)
		return cache.ErrMismatch
	case errors.Is(err, ErrTooLarge):
		f.recordBadBytes(p, t.usedSources, err)
	case errors.Is(err, errNoRoom) && d.from.isOversized():
		f.options.Log.Debug().Stringer("blob", d.hash).Msg("a blob that is larger than the cache is passed through")
	case errors.Is(err, errNoRoom):
		f.options.Log.Info().Stringer("blob", d.hash).Err(err).Msg("a blob is passed through and not kept")
	case streaming && d.ctx.Err() == nil:
		f.negativeCache.penalize(d.hash, d.from.base, penaltyAskLast)
	}
	return err
}

// describe returns the hash, size and media type of a blob that is not in the local store.
func (d *download) describe(s *scratch, size int64, declaredType string) cache.Info {
	if d.from.object != nil {
		return d.from.object.Describe(s.head())
	}
	return cache.Info{Hash: d.hash, Size: size, Type: media.ChooseType(declaredType, s.head())}
}

// bufferFor returns a copy buffer for a blob of the given size, which is -1 if unknown. A
// small blob gets a buffer only one byte larger than itself.
func bufferFor(size int64) []byte {
	if size < 0 {
		size = copyBufferSize
	}
	return make([]byte, min(size, copyBufferSize-1)+1)
}
