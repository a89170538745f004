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
	// sizeIsHint says that the client gave the size, so a mismatch may be its own doing.
	sizeIsHint bool

	reader    *reader
	closeOnce sync.Once
}

func newStream(d *download, p *plan, state progress, expectedSize int64) *Stream {
	s := &Stream{download: d, plan: p, info: state.info, verified: state.verified}
	if s.info.Size < 0 && expectedSize > 0 {
		s.info.Size, s.sizeIsHint = expectedSize, true
	}
	return s
}

// Info describes the blob. Until it is verified, the size is only what the
// source or the client claims, or -1 if neither does.
func (s *Stream) Info() (info cache.Info, verified bool) { return s.info, s.verified }

// Measure tries to learn a size that the source left out, by asking it for a range.
func (s *Stream) Measure() {
	d := s.download
	d.measureOnce.Do(func() {
		ctx, cancel := mergeContexts(s.ctx, d.outcomeKnown)
		defer cancel()
		size := d.fetcher.measure(ctx, d.from)
		d.spool.update(func(p *progress) {
			if !p.verified && p.info.Size < 0 && size >= p.received {
				p.info.Size = size
			}
		})
	})
	s.refresh(d.spool.progress())
}

// Await returns once more than count bytes have arrived, or the blob is verified.
func (s *Stream) Await(count int64) error {
	state, err := s.download.spool.await(s.ctx, func(state progress) bool { return state.received > count })
	if s.refresh(state); err == nil && (state.received <= count || isFinal(state.err)) {
		err = state.err
		s.penalizeMixedPlan(err)
	}
	return err
}

// learnFrom a download's failure what the download could note only for the plan that its readers share.
func (s *Stream) penalizeMixedPlan(failure error) {
	if isFinal(failure) && isMixed(*s.download.usedSources.Load()) {
		s.download.fetcher.negativeCache.penalize(s.plan.hash, s.plan.key(), penaltyVerifyFirst)
	}
}

func (s *Stream) refresh(state progress) {
	if s.info.Size < 0 || state.verified {
		s.info, s.verified = state.info, state.verified
	}
}

// Open returns length bytes from start on, or with -1 all of a blob of unknown
// size. It gives them as they arrive, but never completes the whole blob unless
// its hash is right. It may be called once.
func (s *Stream) Open(start, length int64) io.Reader {
	s.reader = &reader{Stream: s, offset: start, end: start + length, whole: start == 0 && length == s.info.Size}
	return s.reader
}

// Close gives up the view. The download goes on.
func (s *Stream) Close() error {
	s.closeOnce.Do(func() {
		if s.reader != nil {
			s.reader.closeDirectFetch()
		}
		if s.cancel != nil {
			s.cancel()
		}
		s.download.fetcher.leave(s.download)
	})
	return nil
}
