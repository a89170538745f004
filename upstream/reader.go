package upstream

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache"
)

const (
	// A seek of less than nearBytes past the download waits nearPatience for it.
	nearSeekBytes = 1 << 20
	nearSeekWait  = 100 * time.Millisecond
)

// reader follows a spool, and takes a detour of its own where the spool cannot
// serve it: far ahead of the download, or after that has failed or had no room.
type reader struct {
	*Stream
	// end is -1 for the whole of a blob of unknown size.
	offset, end int64
	whole       bool

	direct *directFetch
	// A reader tries one detour for its seek, one after the download has ended, and
	// one each time that the download falls behind from nextTryAt on.
	triedSeek, triedAfterFailure bool
	nextTryAt                    int64
	meter                        rateMeter

	// hasher has all that was read of a whole blob, once the spool's hash no longer
	// vouches for it. answers says where those bytes came from.
	hasher      hash.Hash
	usedSources []source
}

func (r *reader) Read(p []byte) (int, error) {
	if r.offset == r.end {
		return 0, io.EOF
	}
	if r.end >= 0 {
		p = p[:min(int64(len(p)), r.end-r.offset)]
	}
	n, err := r.next(p)
	r.offset += int64(n)
	if r.hasher == nil {
		return n, err
	}
	r.hasher.Write(p[:n])
	if (r.offset == r.end || errors.Is(err, io.EOF)) && cache.Hash(r.hasher.Sum(nil)) != r.plan.hash {
		r.offset -= int64(n)
		return 0, r.recordBadBytes(cache.ErrMismatch)
	}
	return n, err
}

func (r *reader) recordBadBytes(failure error) error {
	if r.closeDirectFetch(); !r.sizeIsHint {
		r.download.fetcher.recordBadBytes(r.plan, slices.Concat(*r.download.usedSources.Load(), r.usedSources), failure)
	}
	return failure
}

func (r *reader) next(p []byte) (int, error) {
	for {
		state := r.download.spool.progress()
		readable := r.readable(state)
		switch {
		case r.ctx.Err() != nil && !state.verified:
			return 0, r.ctx.Err()
		case isFinal(state.err):
			r.penalizeMixedPlan(state.err)
			return 0, state.err
		case state.verified && r.info.Size >= 0 && r.info.Size != state.info.Size:
			return 0, errOtherSize
		case r.direct != nil && !state.verified && readable < r.offset+minProgress:
			n, err := r.direct.Read(p)
			if n > 0 || r.end < 0 && errors.Is(err, io.EOF) {
				return n, err
			}
			if errors.Is(err, ErrTooLarge) {
				return 0, r.recordBadBytes(err)
			}
			r.closeDirectFetch()
		case readable > r.offset:
			r.closeDirectFetch()
			return r.readSpool(p[:min(int64(len(p)), readable-r.offset)])
		case state.verified:
			return 0, io.EOF
		case state.err != nil && r.triedAfterFailure:
			return 0, state.err
		case state.err != nil:
			r.triedAfterFailure = true
			r.startDirectFetch(r.ctx, false)
		default:
			r.wait(state)
		}
	}
}

// readable stays short of the end until the blob is verified, so that no response can complete a wrong one.
func (r *reader) readable(state progress) int64 {
	switch {
	case state.verified:
		return state.received
	case r.info.Size < 0:
		return state.received - 1
	}
	return min(state.received, r.info.Size-1)
}

func (r *reader) readSpool(p []byte) (int, error) {
	n, err := r.download.spool.file.ReadAt(p, r.offset)
	if r.meter.record(n, 0); n == len(p) {
		return n, nil
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // the file was cut short under us
	}
	return n, err
}

// wait returns when the spool has more for this reader, or a detour has been tried.
func (r *reader) wait(state progress) {
	d, ctx := r.download, r.ctx
	seeking := r.offset > state.received
	limit, limited := r.waitLimit(state, seeking)
	if limited {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	start := time.Now()
	_, err := d.spool.await(ctx, func(state progress) bool { return r.readable(state) > r.offset })
	r.meter.record(0, time.Since(start))
	if err == nil || r.ctx.Err() != nil {
		return
	}
	if r.meter = (rateMeter{}); seeking {
		r.triedSeek = true
		r.raceDownload(true)
	} else if r.hasMoreSources() {
		r.nextTryAt = state.received + retryResetBytes
		r.raceDownload(false)
	}
}

// patience is how long to wait for the download before a detour, if one could help.
func (r *reader) waitLimit(state progress, seeking bool) (time.Duration, bool) {
	d := r.download
	switch {
	case !seeking:
		return 2*d.fetcher.timing.hedge - r.meter.waited, state.received >= r.nextTryAt && state.received != r.info.Size
	case r.triedSeek, d.noRanges.Load() && r.plan.key() == d.planKey:
		return 0, false
	case r.offset-state.received < nearSeekBytes:
		return nearSeekWait, true
	}
	return 0, true
}

// hasMoreSources than the download, which looks for relief only where all its readers would.
func (r *reader) hasMoreSources() (more bool) {
	r.download.withLock(func(s *inflight) { more = s.plan.choiceCount() < r.plan.choiceCount() })
	return more
}

// raceDownload tries for a detour until the download gets here first.
func (r *reader) raceDownload(seeking bool) {
	ctx, cancel := context.WithCancel(r.ctx)
	goal, watched := r.offset+minProgress, make(chan struct{})
	if r.end >= 0 {
		goal = min(goal, r.end)
	}
	go func() {
		defer close(watched)
		defer cancel()
		_, _ = r.download.spool.await(ctx, func(state progress) bool { return state.received >= goal })
	}()
	r.startDirectFetch(ctx, seeking)
	cancel()
	<-watched
}

func (r *reader) startDirectFetch(ctx context.Context, seeking bool) {
	if r.direct = r.openDirectFetch(ctx, seeking); r.direct != nil && r.end < 0 {
		r.direct.Reader = lookahead{bufio.NewReader(r.direct.Reader)}
	}
	if r.direct == nil || !r.whole || r.hasher != nil {
		return
	}
	// If this fails, so does the hash.
	r.hasher = sha256.New()
	_, _ = io.Copy(r.hasher, io.NewSectionReader(r.download.spool.file, 0, r.offset))
}

func (r *reader) closeDirectFetch() {
	if r.direct != nil {
		r.usedSources = append(r.usedSources, r.direct.close()...)
		r.direct = nil
	}
}
