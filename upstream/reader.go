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
	// A seek of less than nearSeekBytes past the download waits nearSeekWait for the
	// download before it starts a direct fetch.
	nearSeekBytes = 1 << 20
	nearSeekWait  = 100 * time.Millisecond
)

// reader reads one range of a Stream from the download's spool. It uses a direct fetch
// where the spool cannot serve it: far ahead of the download, when the download is slow,
// or after the download has failed or run out of room.
type reader struct {
	*Stream
	// offset is the next byte to read, and end is where to stop. end is -1 for the whole
	// of a blob of unknown size.
	offset, end int64
	// whole is set if the range is the entire blob.
	whole bool

	direct *directFetch
	// A reader tries one direct fetch for its seek, one after the download has failed, and
	// one each time that the download is slow at or after the offset nextTryAt.
	triedSeek, triedAfterFailure bool
	nextTryAt                    int64
	meter                        rateMeter

	// hasher hashes everything read of a whole blob once a direct fetch has been used,
	// since the download's hash check does not cover those bytes. usedSources says where
	// the direct fetches got them.
	hasher      hash.Hash
	usedSources []source
}

// Read reads the next bytes of the range. If the reader hashes the blob itself and the
// hash is wrong, Read withholds the last bytes and returns cache.ErrMismatch.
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

// recordBadBytes closes the direct fetch, records failure against the sources that the
// reader's bytes came from, and returns failure. It records nothing if the size was the
// client's, which may itself be the mistake.
func (r *reader) recordBadBytes(failure error) error {
	if r.closeDirectFetch(); !r.sizeIsHint {
		r.download.fetcher.recordBadBytes(r.plan, slices.Concat(*r.download.usedSources.Load(), r.usedSources), failure)
	}
	return failure
}

// next reads at r.offset from the spool or a direct fetch, and waits until one of them has
// bytes or neither can get any. It does not advance r.offset.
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

// readable returns the offset up to which the spool may be read. That is at least one byte
// short of the blob's end until the blob is verified, so that no client receives a
// complete wrong blob.
func (r *reader) readable(state progress) int64 {
	switch {
	case state.verified:
		return state.received
	case r.info.Size < 0:
		return state.received - 1
	}
	return min(state.received, r.info.Size-1)
}

// readSpool fills p from the spool at r.offset. The spool must already have those bytes.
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

// wait blocks until the spool has more for this reader or is done, the reader's context
// ends, or waitLimit passes. In the last case it tries a direct fetch, if the reader is
// seeking or has more sources than the download.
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

// waitLimit returns how long to wait for the download before trying a direct fetch. The
// result is false if a direct fetch would not help, and the wait then has no limit.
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

// hasMoreSources reports whether this reader's request allows a source or an author that the
// shared download may not use, so that a direct fetch could help. The download may use only the
// sources and authors that every request which joined it allows.
func (r *reader) hasMoreSources() (more bool) {
	r.download.withLock(func(s *inflight) { more = s.plan.choiceCount() < r.plan.choiceCount() })
	return more
}

// raceDownload tries to start a direct fetch. It gives up if the download first gets minProgress
// bytes past the reader's offset, or to the end of the reader's range.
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

// startDirectFetch opens a direct fetch as r.direct, which stays nil on failure. A reader
// of the whole blob then starts to hash for itself, beginning with the bytes that it has
// read from the spool.
func (r *reader) startDirectFetch(ctx context.Context, seeking bool) {
	if r.direct = r.openDirectFetch(ctx, seeking); r.direct != nil && r.end < 0 {
		r.direct.Reader = lookahead{bufio.NewReader(r.direct.Reader)}
	}
	if r.direct == nil || !r.whole || r.hasher != nil {
		return
	}
	// If this copy fails, so does the hash check.
	r.hasher = sha256.New()
	_, _ = io.Copy(r.hasher, io.NewSectionReader(r.download.spool.file, 0, r.offset))
}

// closeDirectFetch closes the direct fetch, if there is one, and adds its sources to
// usedSources.
func (r *reader) closeDirectFetch() {
	if r.direct != nil {
		r.usedSources = append(r.usedSources, r.direct.close()...)
		r.direct = nil
	}
}
