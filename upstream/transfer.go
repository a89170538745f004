package upstream

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// An answer that broke off after less than goodRun bytes, or that had to start
	// over, is a strike. maxStrikes in a row end a transfer.
	goodRun    = 64 << 10
	maxStrikes = 8
	// retryWindow gives a source that has broken off the time to come back.
	retryWindow = time.Second
)

// transfer reads a blob, or a part of it, through as many answers as that takes.
// One that breaks off or falls behind is replaced by a range from its source or another.
type transfer struct {
	fetcher *Fetcher
	ctx     context.Context
	// fallbacks says where else to turn, and if set, permits is asked before each
	// request and enlist once its answer could be used.
	fallbacks       func() *lineup
	permits, enlist func(source) bool
	// limit is the largest blob to take, or 0.
	limit int64
	// paced says that the transfer goes at one client's speed.
	paced bool
	// needsRange refuses a source that would start from the beginning.
	needsRange bool

	// end and size are -1 while they are not known.
	offset, end, size int64

	current *answer
	// since is the offset at which current took over, or -1 if it had to start over.
	since int64
	// answers has the source of each answer that has been used, up to a bound.
	answers  []source
	strikes  int
	patience time.Duration
	relief   *relief
	// parking ends the answer of a client that has stopped reading, and parked says that it has.
	parking *time.Timer
	parked  bool
}

// position is what an attempt must know of a transfer, which may move on meanwhile.
type position struct{ offset, size int64 }

func (t *transfer) position() position { return position{t.offset, t.size} }

// begin gets the first answer.
func (t *transfer) begin(ctx context.Context, line *lineup) error {
	first, err := race(ctx, line, t.fetcher.timing.hedge, t.position().attempt(t))
	if err == nil {
		t.patience = t.fetcher.timing.hedge
		t.adopt(first)
	}
	return err
}

// attempt succeeds with an answer that has a byte ready at the position.
func (at position) attempt(t *transfer) attempt[*answer] {
	return func(ctx context.Context, from source, alive func()) (*answer, error) {
		if t.permits != nil && !t.permits(from) {
			return nil, errAbsent
		}
		a, err := t.askFrom(ctx, from, at.offset)
		if err != nil {
			return nil, err
		}
		switch err = t.prepare(ctx, a, at, alive); {
		case err != nil:
		case t.enlist != nil && !t.enlist(from):
			err = errAbsent
		case !a.keep():
			err = ctx.Err()
		}
		if err != nil {
			_ = a.Close()
			return nil, err
		}
		return a, nil
	}
}

func (t *transfer) askFrom(ctx context.Context, from source, offset int64) (*answer, error) {
	q := question{from: from, method: http.MethodGet, start: offset, end: t.end, paced: t.paced}
	a, err := t.fetcher.ask(t.ctx, ctx, q)
	if err == nil && a.encoded && a.partial {
		_ = a.Close()
		q.start, q.end = 0, -1
		return t.fetcher.ask(t.ctx, ctx, q)
	}
	return a, err
}

func (t *transfer) prepare(ctx context.Context, a *answer, at position, alive func()) error {
	switch {
	case a.size >= 0 && (at.size >= 0 && a.size != at.size || a.size < at.offset):
		return errOtherSize
	case t.limit > 0 && a.size > t.limit:
		verdict := &tooLarge{public(a.url), t.limit}
		t.fetcher.memory.noteVerdict(a.from, verdict)
		return verdict
	case a.position > at.offset:
		t.fetcher.noteFailure(a.from, errBadRange)
		return errBadRange
	case t.needsRange && !a.partial:
		return errNoRanges
	}
	alive()
	start := time.Now()
	err := a.skipTo(at.offset, alive)
	if err == nil {
		err = a.awaitByte()
	}
	switch {
	case err == nil, errors.Is(err, errOtherSize): // the source before it may be the wrong one
	case ctx.Err() == nil:
		t.fetcher.noteFailure(a.from, err)
	case time.Since(start) >= t.fetcher.timing.hedge && a.position == 0:
		t.fetcher.noteFailure(a.from, errStalled)
	}
	return err
}

func (t *transfer) adopt(next *answer) {
	if t.current != nil {
		_ = t.current.Close()
		if t.strikes++; t.ranWell() {
			t.strikes = 0
		}
	}
	t.parked = false
	if t.current, t.since = next, t.offset; t.offset > 0 && !next.partial {
		t.since = -1
	}
	if t.size < 0 {
		t.size = next.size
	}
	if len(t.answers) < 2 || !hasBase(t.answers, next.from.base) {
		t.answers = append(t.answers, next.from)
	}
}

func (t *transfer) ranWell() bool { return t.parked || t.since >= 0 && t.offset-t.since >= goodRun }

func (t *transfer) Read(p []byte) (int, error) {
	t.stopParking()
	n, err := t.read(p)
	// An idle client must not keep a turn from others, if a range can bring it back to its place.
	if a := t.current; t.paced && err == nil && a.partial {
		t.parking = time.AfterFunc(t.fetcher.timing.reconnect, func() { a.cancel(nil) })
	}
	return n, err
}

func (t *transfer) stopParking() {
	if t.parking != nil {
		t.parked, t.parking = !t.parking.Stop(), nil
	}
}

func (t *transfer) read(p []byte) (int, error) {
	for {
		end := t.end
		if end < 0 {
			end = t.size
		}
		if end >= 0 && t.offset >= end {
			return 0, io.EOF
		}
		if end >= 0 {
			p = p[:min(int64(len(p)), end-t.offset)]
		}
		n, err := t.readCurrent(p)
		switch {
		case t.limit > 0 && t.offset > t.limit:
			return 0, &tooLarge{public(t.current.url), t.limit}
		case n > 0 || err == nil:
			return n, nil
		case end < 0 && errors.Is(err, io.EOF):
			return 0, io.EOF
		}
		if err := t.resume(err); err != nil {
			return 0, err
		}
	}
}

func (t *transfer) readCurrent(p []byte) (int, error) {
	if t.parked {
		return 0, io.ErrUnexpectedEOF
	}
	a := t.current
	t.callForRelief()
	// Relief is positioned where the transfer was when it was called.
	n, err := 0, a.skipTo(t.offset, func() {})
	if err == nil {
		n, err = a.Read(p)
	}
	t.offset += int64(n)
	if err == nil {
		t.reviewRelief()
	}
	return n, err
}

// resume replaces an answer that has ended early, or says why the transfer is over.
func (t *transfer) resume(cause error) error {
	f, broken := t.fetcher, t.current.from
	if next := t.endRelief(); next != nil {
		f.noteFailure(broken, errStalled)
		t.adopt(next)
		return nil
	}
	if t.ctx.Err() != nil {
		return context.Cause(t.ctx)
	}
	if errors.Is(cause, io.EOF) { // from a server that caps its ranges
		cause = io.ErrUnexpectedEOF
	} else if !t.parked {
		f.noteFailure(broken, cause)
	}
	// After a stall, relief has had the time to ask everyone.
	if errors.Is(cause, errStalled) || t.strikes >= maxStrikes && !t.ranWell() {
		return cause
	}
	for start, wait := time.Now(), retryWindow/8; ; wait *= 2 {
		line := t.fallbacks()
		if line.putLast(broken); t.ranWell() {
			line.putFirst(broken)
		}
		next, err := race(t.ctx, line, f.timing.hedge, t.position().attempt(t))
		if err == nil {
			t.adopt(next)
			return nil
		}
		if time.Since(start)+wait > retryWindow {
			return cause
		}
		if pause.For(t.ctx, wait) != nil {
			return context.Cause(t.ctx)
		}
	}
}

// Close may be called whether or not the transfer has begun.
func (t *transfer) Close() error {
	t.stopParking()
	if next := t.endRelief(); next != nil {
		_ = next.Close()
	}
	if t.current != nil {
		_ = t.current.Close()
	}
	return nil
}
