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
	retryResetBytes = 64 << 10
	maxRetries      = 8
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
	fallbacks                 func() *candidates
	permits, registerFallback func(source) bool
	// limit is the largest blob to take, or 0.
	limit int64
	// paced says that the transfer goes at one client's speed.
	direct bool
	// needsRange refuses a source that would start from the beginning.
	needsRange bool

	// end and size are -1 while they are not known.
	offset, end, size int64

	current *sourceResponse
	// since is the offset at which current took over, or -1 if it had to start over.
	currentStart int64
	// answers has the source of each answer that has been used, up to a bound.
	usedSources []source
	retries     int
	hedgeDelay  time.Duration
	hedge       *hedge
	// parking ends the answer of a client that has stopped reading, and parked says that it has.
	idleTimer  *time.Timer
	closedIdle bool
}

// position is what an attempt must know of a transfer, which may move on meanwhile.
type position struct{ offset, size int64 }

func (t *transfer) position() position { return position{t.offset, t.size} }

// begin gets the first answer.
func (t *transfer) begin(ctx context.Context, order *candidates) error {
	first, err := race(ctx, order, t.fetcher.timing.hedge, t.position().attempt(t))
	if err == nil {
		t.hedgeDelay = t.fetcher.timing.hedge
		t.switchTo(first)
	}
	return err
}

// attempt succeeds with an answer that has a byte ready at the position.
func (at position) attempt(t *transfer) attempt[*sourceResponse] {
	return func(ctx context.Context, from source, onProgress func()) (*sourceResponse, error) {
		if t.permits != nil && !t.permits(from) {
			return nil, errAbsent
		}
		resp, err := t.requestFrom(ctx, from, at.offset)
		if err != nil {
			return nil, err
		}
		switch err = t.prepare(ctx, resp, at, onProgress); {
		case err != nil:
		case t.registerFallback != nil && !t.registerFallback(from):
			err = errAbsent
		case !resp.detach():
			err = ctx.Err()
		}
		if err != nil {
			_ = resp.Close()
			return nil, err
		}
		return resp, nil
	}
}

func (t *transfer) requestFrom(ctx context.Context, from source, offset int64) (*sourceResponse, error) {
	req := sourceRequest{from: from, method: http.MethodGet, start: offset, end: t.end, direct: t.direct}
	resp, err := t.fetcher.openSource(t.ctx, ctx, req)
	if err == nil && resp.encoded && resp.partial {
		_ = resp.Close()
		req.start, req.end = 0, -1
		return t.fetcher.openSource(t.ctx, ctx, req)
	}
	return resp, err
}

func (t *transfer) prepare(ctx context.Context, resp *sourceResponse, at position, onProgress func()) error {
	switch {
	case resp.size >= 0 && (at.size >= 0 && resp.size != at.size || resp.size < at.offset):
		return errOtherSize
	case t.limit > 0 && resp.size > t.limit:
		failure := &tooLargeError{redactURL(resp.url), t.limit}
		t.fetcher.negativeCache.addFailure(resp.from, failure)
		return failure
	case resp.position > at.offset:
		t.fetcher.recordFailure(resp.from, errBadRange)
		return errBadRange
	case t.needsRange && !resp.partial:
		return errNoRanges
	}
	onProgress()
	start := time.Now()
	err := resp.skipTo(at.offset, onProgress)
	if err == nil {
		err = resp.awaitByte()
	}
	switch {
	case err == nil, errors.Is(err, errOtherSize): // the source before it may be the wrong one
	case ctx.Err() == nil:
		t.fetcher.recordFailure(resp.from, err)
	case time.Since(start) >= t.fetcher.timing.hedge && resp.position == 0:
		t.fetcher.recordFailure(resp.from, errStalled)
	}
	return err
}

func (t *transfer) switchTo(next *sourceResponse) {
	if t.current != nil {
		_ = t.current.Close()
		if t.retries++; t.madeProgress() {
			t.retries = 0
		}
	}
	t.closedIdle = false
	if t.current, t.currentStart = next, t.offset; t.offset > 0 && !next.partial {
		t.currentStart = -1
	}
	if t.size < 0 {
		t.size = next.size
	}
	if len(t.usedSources) < 2 || !hasBase(t.usedSources, next.from.base) {
		t.usedSources = append(t.usedSources, next.from)
	}
}

func (t *transfer) madeProgress() bool {
	return t.closedIdle || t.currentStart >= 0 && t.offset-t.currentStart >= retryResetBytes
}

func (t *transfer) Read(p []byte) (int, error) {
	t.stopIdleTimer()
	n, err := t.read(p)
	// An idle client must not keep a turn from others, if a range can bring it back to its place.
	if resp := t.current; t.direct && err == nil && resp.partial {
		t.idleTimer = time.AfterFunc(t.fetcher.timing.reconnect, func() { resp.cancel(nil) })
	}
	return n, err
}

func (t *transfer) stopIdleTimer() {
	if t.idleTimer != nil {
		t.closedIdle, t.idleTimer = !t.idleTimer.Stop(), nil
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
			return 0, &tooLargeError{redactURL(t.current.url), t.limit}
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
	if t.closedIdle {
		return 0, io.ErrUnexpectedEOF
	}
	resp := t.current
	t.armHedge()
	// Relief is positioned where the transfer was when it was called.
	n, err := 0, resp.skipTo(t.offset, func() {})
	if err == nil {
		n, err = resp.Read(p)
	}
	t.offset += int64(n)
	if err == nil {
		t.reviewHedge()
	}
	return n, err
}

// resume replaces an answer that has ended early, or says why the transfer is over.
func (t *transfer) resume(cause error) error {
	f, broken := t.fetcher, t.current.from
	if next := t.stopHedge(); next != nil {
		f.recordFailure(broken, errStalled)
		t.switchTo(next)
		return nil
	}
	if t.ctx.Err() != nil {
		return context.Cause(t.ctx)
	}
	if errors.Is(cause, io.EOF) { // from a server that caps its ranges
		cause = io.ErrUnexpectedEOF
	} else if !t.closedIdle {
		f.recordFailure(broken, cause)
	}
	// After a stall, relief has had the time to ask everyone.
	if errors.Is(cause, errStalled) || t.retries >= maxRetries && !t.madeProgress() {
		return cause
	}
	for start, wait := time.Now(), retryWindow/8; ; wait *= 2 {
		order := t.fallbacks()
		if order.putLast(broken); t.madeProgress() {
			order.putFirst(broken)
		}
		next, err := race(t.ctx, order, f.timing.hedge, t.position().attempt(t))
		if err == nil {
			t.switchTo(next)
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
	t.stopIdleTimer()
	if next := t.stopHedge(); next != nil {
		_ = next.Close()
	}
	if t.current != nil {
		_ = t.current.Close()
	}
	return nil
}
