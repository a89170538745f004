package upstream

import (
	"context"
	"io"
	"sync"

	"github.com/drupe-cache/drupe/cache"
)

// Stream is one client's view of a blob that may still be arriving. It waits for
// bytes until the context given to Fetch ends. It is not for concurrent use.
type Stream struct {
	download *download
	plan     *plan
	ctx      context.Context
	cancel   context.CancelFunc

	info     cache.Info
	verified bool
	// sizeIsHint is set if the size came from the client, so a mismatch may be the
	// client's own mistake.
	sizeIsHint    bool
	passesOnHints bool

	reader    *reader
	closeOnce sync.Once
}

// newStream returns the Stream for a request that has joined d. If the source gave no
// size, expectedSize is used, unless it is 0.
func newStream(d *download, p *plan, state progress, expectedSize int64) *Stream {
	s := &Stream{download: d, plan: p, info: state.info, verified: state.verified}
	if s.info.Size < 0 && expectedSize > 0 {
		s.info.Size, s.sizeIsHint = expectedSize, true
	}
	return s
}

// Info describes the blob as of Fetch, or of the last Measure or Await. Until the blob is
// verified, the size is only what the source or the client says, or -1 if neither gives
// one.
func (s *Stream) Info() (info cache.Info, verified bool) { return s.info, s.verified }

// PassesOnHints reports whether the blob is an HLS playlist whose hints now count for the blobs
// that it names.
func (s *Stream) PassesOnHints() bool { return s.passesOnHints }

// Measure tries to learn a size that the source left out, for Info to return. It asks the
// source for a range, but only once for each download.
func (s *Stream) Measure() {
	d := s.download
	d.measureOnce.Do(func() {
		ctx, cancel := mergeContexts(s.ctx, d.outcomeKnown)
		defer cancel()
		size := d.fetcher.measure(ctx, s.plan.adopt(d.from))
		d.spool.update(func(p *progress) {
			if !p.verified && p.info.Size < 0 && size >= p.received {
				p.info.Size = size
			}
		})
	})
	s.refresh(d.spool.progress())
}

// Await waits until more than count bytes have arrived, or the blob is verified. It
// returns an error if the download stops short of that, the blob proves wrong or too
// large, or the Stream's context ends.
func (s *Stream) Await(count int64) error {
	state, err := s.download.spool.await(s.ctx, func(state progress) bool { return state.received > count })
	if s.refresh(state); err == nil && (state.received <= count || isFinal(state.err)) {
		err = state.err
		s.penalizeMixedPlan(err)
	}
	return err
}

// penalizeMixedPlan penalizes the Stream's own plan if the download failed with wrong or
// too many bytes from several servers. The download itself penalizes only the part of the
// plan that all its readers have in common.
func (s *Stream) penalizeMixedPlan(failure error) {
	if isFinal(failure) && isMixed(*s.download.usedSources.Load()) {
		s.download.fetcher.negativeCache.penalize(s.plan.hash, s.plan.key(), penaltyVerifyFirst)
	}
}

// refresh updates the Stream's info from the spool's state, if the size was unknown or the
// blob has been verified.
func (s *Stream) refresh(state progress) {
	if s.info.Size < 0 || state.verified {
		s.info, s.verified = state.info, state.verified
	}
}

// Bytes returns the whole blob if it is verified and in memory, and otherwise nil. The bytes must not be
// changed, or used after Close.
func (s *Stream) Bytes() []byte {
	if !s.verified {
		return nil
	}
	if held, ok := s.download.spool.file.(*scratch); ok {
		return held.memory
	}
	return nil
}

// Open returns a reader of length bytes from start on. With start 0 and length -1 it reads
// all of a blob of unknown size. The reader gives bytes as they arrive. It completes the
// whole blob only if the hash is right, but may complete a smaller range unverified. Open
// may be called once.
func (s *Stream) Open(start, length int64) io.Reader {
	s.reader = &reader{Stream: s, offset: start, end: start + length, whole: start == 0 && length == s.info.Size}
	return s.reader
}

// Close releases the Stream and ends its reader's own requests. If the Stream came from
// Fetch, the download continues.
func (s *Stream) Close() error {
	s.closeOnce.Do(func() {
		if s.reader != nil {
			s.reader.closeDirectFetch()
		}
		if s.cancel != nil {
			s.cancel()
		}
		s.download.fetcher.leave(s.download, false)
	})
	return nil
}
