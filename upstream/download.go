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
	"github.com/drupe-cache/drupe/internal/stack"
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
	// abandoned is set if the download is cancelled because its last client left.
	abandoned atomic.Bool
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
	d.ctx, d.cancel = context.WithCancelCause(context.WithValue(f.closing, abandonedKey{}, d.abandoned.Load))
	d.outcomeKnown, d.markOutcomeKnown = context.WithCancel(context.Background())
	d.spool.retain()
	return d
}

// run performs the download. It has a goroutine of its own, so it does not end with the request that
// started it.
func (d *download) run() {
	stack.Grow()
	defer d.spool.release()
	err := d.fetchAndStore()
	if err == nil {
		d.supersedeOthers()
		return
	}
	if d.ctx.Err() != nil {
		err = context.Cause(d.ctx)
	}
	d.finalize()
	d.spool.update(func(p *progress) { p.err = err })
	if isFinal(err) {
		d.markOutcomeKnown()
	}
}

// succeed ends a download whose spool has the verified blob, and lets its readers have all of it.
func (d *download) succeed(info cache.Info) {
	d.finalize()
	d.spool.update(func(p *progress) { p.info, p.received, p.verified, p.err = info, info.Size, true, nil })
	d.markOutcomeKnown()
}

// isFinal reports whether a download's failure is one that its readers cannot get past
// with a direct fetch: wrong bytes, or a blob that is too large.
func isFinal(err error) bool { return errors.Is(err, cache.ErrMismatch) || errors.Is(err, ErrTooLarge) }

// fetchAndStore fetches the blob into the spool, checks its hash, and stores it. It returns nil if it
// has called succeed, which it does for a small blob before storing it. A blob that the store does not
// keep is served all the same.
func (d *download) fetchAndStore() error {
	f := d.fetcher
	// A download that finished since the caller's miss may have stored it.
	if blob, err := f.store.Get(d.hash); err == nil {
		d.spool.file = blob.File
		d.succeed(blob.Info)
		return nil
	}
	t := &transfer{fetcher: f, ctx: d.ctx, fallbacks: d.fallbacks, permits: d.permits, registerFallback: d.registerFallback, limit: f.limitFor(d.from), end: -1, size: -1}
	defer t.Close()
	if err := t.begin(d.ctx, singleCandidate(d.from)); err != nil {
		return err
	}
	if !d.markResponded() {
		return errSuperseded
	}
	s, declaredType := f.newScratch(d.from), t.current.declaredType
	d.spool.file = s
	s.expected = t.size
	_ = s.move() // into memory, which cannot fail while it is empty
	err := d.copyToSpool(s, t, declaredType)
	_ = t.Close()
	succeed := func(info cache.Info) {
		f.recordSuccess(t.current.from)
		f.options.Log.Debug().Stringer("blob", d.hash).Int64("size", info.Size).Str("source", d.from.base).Msg("fetched")
		d.succeed(info)
	}
	// The hash decides, not err: a source may promise more bytes than the right blob has.
	switch {
	case s.inMemory && f.store.KeepCopy(d.hash, s.memory, declaredType, d.from.object, succeed) == nil:
	case !s.inMemory && s.sum() == d.hash:
		succeed(d.commit(s, declaredType))
	default:
		return d.handleFailure(err, t)
	}
	return nil
}

// commit stores a verified blob from its temp file, and describes it whether or not the store keeps it.
func (d *download) commit(s *scratch, declaredType string) (info cache.Info) {
	var err error
	if d.from.object == nil {
		info, _, err = s.commit(d.hash, declaredType, nil)
	} else {
		err = s.commitCopy(d.from.object)
	}
	if err != nil {
		d.fetcher.options.Log.Info().Stringer("blob", d.hash).Err(err).Msg("a fetched blob was served but not kept")
	}
	if err != nil || d.from.object != nil {
		return d.describe(s, s.size, declaredType)
	}
	return info
}

// copyToSpool copies the transfer into s, the download's temporary storage, and tells the spool's
// readers of each write. A large blob goes to a temp file, and fails with errNoRoom if the disk has no
// room. A small one stays in memory unless that budget is used up. It returns nil at the end of the
// bytes, and does not check the hash.
func (d *download) copyToSpool(s *scratch, t *transfer, declaredType string) error {
	buffer := d.fetcher.buffers.Get(bufferSize(t.size))
	defer d.fetcher.buffers.Put(buffer)
	checked, checkedSize := time.Now(), int64(0)
	// A blob that is too large for the store stays in memory, so that it is passed through and no seek fetches it whole.
	mayMove := !d.from.isOversized()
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
		turnsLarge := !large && max(s.size+int64(n), t.size) > verifyFirstSize
		if turnsLarge && s.inMemory && mayMove {
			_ = s.move() // with no room on disk, the blob is passed through
		}
		if _, err = s.Write(buffer[:n]); err != nil && !large && mayMove {
			if err = s.move(); err == nil {
				_, err = s.Write(buffer[:n])
			}
		}
		if err != nil && large {
			return fmt.Errorf("%w: %v", errNoRoom, err) //nolint:errorlint // a full temp space must not count as ErrBusy
		} else if err != nil {
			return err
		}
		var info cache.Info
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

// bufferSize returns the size of the copy buffer for a blob of the given size, which is -1 if
// unknown. A small blob gets a buffer only one byte larger than itself.
func bufferSize(size int64) int {
	if size < 0 {
		size = copyBufferSize
	}
	return int(min(size, copyBufferSize-1) + 1)
}
