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

// watch ends a request that stands still, and knows why a request ended.
type watch struct {
	ctx       context.Context
	cancel    context.CancelCauseFunc
	timer     *time.Timer
	idle      time.Duration
	origin    string
	connected atomic.Bool
}

func newWatch(ctx context.Context, to *url.URL, idle time.Duration) *watch {
	w := &watch{idle: idle, origin: originOf(to)}
	w.ctx, w.cancel = context.WithCancelCause(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { w.connected.Store(false) },
		GotConn: func(httptrace.GotConnInfo) { w.connected.Store(true) },
	}))
	w.timer = time.AfterFunc(idle, func() { w.cancel(errStalled) })
	return w
}

func (w *watch) moved() { w.timer.Reset(w.idle) }

func (w *watch) stop() {
	w.timer.Stop()
	w.cancel(nil)
}

func (w *watch) explain(err error) error {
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

type outgoingBody struct {
	from  io.Reader
	watch *watch
}

func (b outgoingBody) Read(p []byte) (int, error) {
	if err := b.watch.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := b.from.Read(p)
	switch {
	case err == nil:
		b.watch.moved()
	case errors.Is(err, io.EOF):
		b.watch.timer.Reset(workFactor * b.watch.idle)
	default:
		b.watch.cancel(err) // so that it is not taken for the network's
	}
	return n, err
}

type incomingBody struct {
	io.ReadCloser
	watch *watch
}

func (b *incomingBody) Read(p []byte) (int, error) {
	b.watch.moved()
	n, err := b.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = b.watch.explain(err)
	}
	return n, err
}

func (b *incomingBody) Close() error {
	defer b.watch.stop()
	return b.ReadCloser.Close()
}
