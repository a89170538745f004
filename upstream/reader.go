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
	nearBytes    = 1 << 20
	nearPatience = 100 * time.Millisecond
)

// reader follows a spool, and takes a detour of its own where the spool cannot
// serve it: far ahead of the download, or after that has failed or had no room.
type reader struct {
	*Stream
	// end is -1 for the whole of a blob of unknown size.
	offset, end int64
	whole       bool

	detour *detour
	// A reader tries one detour for its seek, one after the download has ended, and
	// one each time that the download falls behind from nextTryAt on.
	triedSeek, triedLast bool
	nextTryAt            int64
	pace                 pace

	// hasher has all that was read of a whole blob, once the spool's hash no longer
	// vouches for it. answers says where those bytes came from.
	hasher  hash.Hash
	answers []source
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
		return 0, r.blame(cache.ErrMismatch)
	}
	return n, err
}

func (r *reader) blame(verdict error) error {
	if r.closeDetour(); !r.sizeIsHint {
		r.download.fetcher.blame(r.plan, slices.Concat(*r.download.answers.Load(), r.answers), verdict)
	}
	return verdict
}

func (r *reader) next(p []byte) (int, error) {
	for {
		state := r.download.spool.progress()
		readable := r.readable(state)
		switch {
		case r.ctx.Err() != nil && !state.verified:
			return 0, r.ctx.Err()
		case isFinal(state.err):
			r.learnFrom(state.err)
			return 0, state.err
		case state.verified && r.info.Size >= 0 && r.info.Size != state.info.Size:
			return 0, errOtherSize
		case r.detour != nil && !state.verified && readable < r.offset+stride:
			n, err := r.detour.Read(p)
			if n > 0 || r.end < 0 && errors.Is(err, io.EOF) {
				return n, err
			}
			if errors.Is(err, ErrTooLarge) {
				return 0, r.blame(err)
			}
			r.closeDetour()
		case readable > r.offset:
			r.closeDetour()
			return r.readSpool(p[:min(int64(len(p)), readable-r.offset)])
		case state.verified:
			return 0, io.EOF
		case state.err != nil && r.triedLast:
			return 0, state.err
		case state.err != nil:
			r.triedLast = true
			r.takeDetour(r.ctx, false)
		default:
			r.wait(state)
		}
	}
}

// readable stays short of the end until the blob is verified, so that no response can complete a wrong one.
func (r *reader) readable(state progress) int64 {
	switch {
	case state.verified:
		return state.arrived
	case r.info.Size < 0:
		return state.arrived - 1
	}
	return min(state.arrived, r.info.Size-1)
}

func (r *reader) readSpool(p []byte) (int, error) {
	n, err := r.download.spool.file.ReadAt(p, r.offset)
	if r.pace.note(n, 0); n == len(p) {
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
	seeking := r.offset > state.arrived
	patience, limited := r.patience(state, seeking)
	if limited {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	start := time.Now()
	_, err := d.spool.await(ctx, func(state progress) bool { return r.readable(state) > r.offset })
	r.pace.note(0, time.Since(start))
	if err == nil || r.ctx.Err() != nil {
		return
	}
	if r.pace = (pace{}); seeking {
		r.triedSeek = true
		r.raceDownload(true)
	} else if r.hasMoreSources() {
		r.nextTryAt = state.arrived + goodRun
		r.raceDownload(false)
	}
}

// patience is how long to wait for the download before a detour, if one could help.
func (r *reader) patience(state progress, seeking bool) (time.Duration, bool) {
	d := r.download
	switch {
	case !seeking:
		return 2*d.fetcher.timing.hedge - r.pace.waited, state.arrived >= r.nextTryAt && state.arrived != r.info.Size
	case r.triedSeek, d.noRanges.Load() && r.plan.key() == d.planKey:
		return 0, false
	case r.offset-state.arrived < nearBytes:
		return nearPatience, true
	}
	return 0, true
}

// hasMoreSources than the download, which looks for relief only where all its readers would.
func (r *reader) hasMoreSources() (more bool) {
	r.download.shared(func(s *sharing) { more = s.plan.breadth() < r.plan.breadth() })
	return more
}

// raceDownload tries for a detour until the download gets here first.
func (r *reader) raceDownload(seeking bool) {
	ctx, cancel := context.WithCancel(r.ctx)
	goal, watched := r.offset+stride, make(chan struct{})
	if r.end >= 0 {
		goal = min(goal, r.end)
	}
	go func() {
		defer close(watched)
		defer cancel()
		_, _ = r.download.spool.await(ctx, func(state progress) bool { return state.arrived >= goal })
	}()
	r.takeDetour(ctx, seeking)
	cancel()
	<-watched
}

func (r *reader) takeDetour(ctx context.Context, seeking bool) {
	if r.detour = r.openDetour(ctx, seeking); r.detour != nil && r.end < 0 {
		r.detour.Reader = lookahead{bufio.NewReader(r.detour.Reader)}
	}
	if r.detour == nil || !r.whole || r.hasher != nil {
		return
	}
	// If this fails, so does the hash.
	r.hasher = sha256.New()
	_, _ = io.Copy(r.hasher, io.NewSectionReader(r.download.spool.file, 0, r.offset))
}

func (r *reader) closeDetour() {
	if r.detour != nil {
		r.answers = append(r.answers, r.detour.close()...)
		r.detour = nil
	}
}
