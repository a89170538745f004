package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/internal/ascii"
)

var errStalled = errors.New("nothing came or went for too long")

// watchdog cancels a request when no bytes have moved for the idle time, and works out why a
// request failed.
type watchdog struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
	idle   time.Duration
	origin string
	// connected is set once the request has a connection.
	connected atomic.Bool
}

// newWatchdog starts a watchdog for one request, which must use the watchdog's ctx. The caller must
// call stop.
func newWatchdog(ctx context.Context, to *url.URL, idle time.Duration) *watchdog {
	w := &watchdog{idle: idle, origin: originOf(to)}
	w.ctx, w.cancel = context.WithCancelCause(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { w.connected.Store(false) },
		GotConn: func(httptrace.GotConnInfo) { w.connected.Store(true) },
	}))
	w.timer = time.AfterFunc(idle, func() { w.cancel(errStalled) })
	return w
}

// reset restarts the idle timer.
func (w *watchdog) reset() { w.timer.Reset(w.idle) }

func (w *watchdog) stop() {
	w.timer.Stop()
	w.cancel(nil)
}

// wrapError turns an error from net/http into a *NetworkError. If the caller or the request's body
// cancelled the request, it returns that cause instead, and for a redirect loop ErrNotBlossom.
func (w *watchdog) wrapError(err error) error {
	origin := w.origin
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err // without the URL, whose query may be a secret
		if last, _ := url.Parse(wrapped.URL); last != nil && last.Host != "" {
			origin = ascii.Line(originOf(last), maxReasonLength) // a redirect may have led there
		}
	}
	switch cause := context.Cause(w.ctx); {
	case errors.Is(cause, errStalled):
		err = cause
	case cause != nil:
		return cause
	case errors.Is(err, errRedirectLoop):
		return fmt.Errorf("%s %w: %w", w.origin, ErrNotBlossom, err)
	}
	return &NetworkError{Origin: origin, Err: err, Connected: w.connected.Load()}
}

// outgoingBody is a request body that resets the watchdog at each read. At its end it allows the
// server processingFactor times as long to answer.
type outgoingBody struct {
	from     io.Reader
	watchdog *watchdog
}

func (b outgoingBody) Read(p []byte) (int, error) {
	if err := b.watchdog.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := b.from.Read(p)
	switch {
	case err == nil:
		b.watchdog.reset()
	case errors.Is(err, io.EOF):
		b.watchdog.timer.Reset(processingFactor * b.watchdog.idle)
	default:
		b.watchdog.cancel(err) // so that it is not reported as a network error
	}
	return n, err
}

// incomingBody is a response body that resets the watchdog at each read, and stops it on Close.
type incomingBody struct {
	io.ReadCloser
	watchdog *watchdog
}

func (b *incomingBody) Read(p []byte) (int, error) {
	b.watchdog.reset()
	n, err := b.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = b.watchdog.wrapError(err)
	}
	return n, err
}

func (b *incomingBody) Close() error {
	defer b.watchdog.stop()
	return b.ReadCloser.Close()
}
