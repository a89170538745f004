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
	// A response that had to start from the beginning, or that was replaced after less
	// than retryResetBytes, counts as a retry. maxRetries in a row end a transfer.
	retryResetBytes = 64 << 10
	maxRetries      = 8
	// retryWindow is how long a transfer keeps trying to replace a response that broke
	// off, so that its source has time to come back.
	retryWindow = time.Second
)

// transfer reads a blob, or a range of it, through as many responses as that takes. A
// response that breaks off or is too slow is replaced by a range request to the same
// source or another.
type transfer struct {
	fetcher *Fetcher
	ctx     context.Context
	// fallbacks returns the other sources from which the transfer may resume.
	fallbacks func() *candidates
	// permits and registerFallback may be nil. permits is called before each request, and
	// registerFallback once its response could be used. If either returns false, the
	// source is skipped.
	permits, registerFallback func(source) bool
	// limit is the largest blob to take, or 0.
	limit int64
	// direct is set for a direct fetch, which goes at one client's speed.
	direct bool
	// needsRange refuses a source that ignores Range and would start from the beginning.
	needsRange bool

	// offset is the next byte to read, end is where to stop, and size is the whole blob's.
	// end and size are -1 while they are not known.
	offset, end, size int64

	current *sourceResponse
	// currentStart is the offset at which current took over, or -1 if it had to start from
	// the beginning of the blob.
	currentStart int64
	// usedSources has the sources of the first two responses, and then each further server
	// once.
	usedSources []source
	retries     int
	// hedgeDelay is how long reads may wait for minProgress bytes before a hedged request
	// starts.
	hedgeDelay time.Duration
	hedge      *hedge
	// idleTimer closes the response of a client that has stopped reading, and closedIdle
	// says that it has done so.
	idleTimer  *time.Timer
	closedIdle bool
}

// position is a copy of a transfer's offset and size, for an attempt that runs while the
// transfer reads on.
type position struct{ offset, size int64 }

// position returns the transfer's current offset, with the blob's size as far as it is known.
func (t *transfer) position() position { return position{t.offset, t.size} }

// begin races the candidates for the transfer's first response. It must succeed before
// Read is called.
func (t *transfer) begin(ctx context.Context, order *candidates) error {
	first, err := race(ctx, order, t.fetcher.timing.hedge, t.position().attempt(t))
	if err == nil {
		t.hedgeDelay = t.fetcher.timing.hedge
		t.switchTo(first)
	}
	return err
}

// attempt returns the attempt that a transfer makes on each source. It succeeds with a
// response that has a byte ready at this position, or is at the blob's end.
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

// requestFrom sends a GET for the bytes from offset to the transfer's end. If the source
// answers with a compressed range, which cannot be decoded, it asks again for the whole
// blob.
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

// prepare checks that a response fits the transfer's size, limit and range, skips its body
// to the position, and waits for the first byte there. It records the failures that are
// the source's own.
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
	case err == nil, errors.Is(err, errOtherSize): // the earlier source's size may be the wrong one
	case ctx.Err() == nil:
		t.fetcher.recordFailure(resp.from, err)
	case time.Since(start) >= t.fetcher.timing.hedge && resp.position == 0 && !isAbandoned(ctx):
		t.fetcher.recordFailure(resp.from, errStalled)
	}
	return err
}

// switchTo makes next the current response, closes the one before, and updates the count
// of retries.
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

// madeProgress reports whether the current response can be replaced without counting as a
// retry: it has delivered retryResetBytes without starting over, or it was closed because
// its client was idle.
func (t *transfer) madeProgress() bool {
	return t.closedIdle || t.currentStart >= 0 && t.offset-t.currentStart >= retryResetBytes
}

// Read reads the next bytes, and changes to another response when needed. For a direct fetch whose
// source serves ranges, it then starts the idle timer.
func (t *transfer) Read(p []byte) (int, error) {
	t.stopIdleTimer()
	n, err := t.read(p)
	// An idle client must not keep a slot from others, if a range request can resume its read.
	if resp := t.current; t.direct && err == nil && resp.partial {
		t.idleTimer = time.AfterFunc(t.fetcher.timing.reconnect, func() { resp.cancel(nil) })
	}
	return n, err
}

// stopIdleTimer stops the idle timer, and sets closedIdle if the timer had already fired.
func (t *transfer) stopIdleTimer() {
	if t.idleTimer != nil {
		t.closedIdle, t.idleTimer = !t.idleTimer.Stop(), nil
	}
}

// read reads from the current response, and resumes from another if that fails. It returns
// io.EOF at the transfer's end, and a *tooLargeError beyond the limit.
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

// readCurrent reads once from the current response, with a hedged request armed in case
// the read is slow.
func (t *transfer) readCurrent(p []byte) (int, error) {
	if t.closedIdle {
		return 0, io.ErrUnexpectedEOF
	}
	resp := t.current
	if resp.position < t.offset || resp.reader.Buffered() == 0 {
		t.armHedge()
	}
	// A hedge's response starts where the transfer was when the hedge was armed.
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

// resume replaces a response that ended early with cause. It takes the hedged request's
// response if there is one. Otherwise it races the fallbacks and the same source,
// repeatedly within retryWindow, but not after a stall or maxRetries. An error means that
// the transfer is over.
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
	// After a stall, the hedge has already had the time to ask every source.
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

// Close stops any hedged request and closes the current response. It may be called whether
// or not the transfer has begun.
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
