package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/internal/ascii"
	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	// tokenLife covers a slow body, for servers that check the token only after it. Each request gets a new one.
	tokenLife = time.Hour
	// workFactor times the idle limit is how long a server may take to hash, store or fetch a blob before it answers.
	workFactor = 10
)

var errStalled = errors.New("nothing came or went for too long")

type request struct {
	action Action
	method string
	url    *url.URL
	header http.Header
	// grant is nil for a request with no token.
	grant *signed.Grant
	// body is called again after a redirect.
	body func() io.Reader
	size int64
}

func grantFor(server Server, verb string, hashes ...string) *signed.Grant {
	return &signed.Grant{Verb: verb, Host: server.Host(), Hashes: hashes, Life: tokenLife}
}

// send makes one request. Any status but 2xx is an error; otherwise the body must be closed.
func (c *Client) send(ctx context.Context, r request) (*http.Response, error) {
	if err := c.down[originOf(r.url)]; err != nil {
		return nil, err
	}
	w := newWatch(ctx, r.url, c.options.idle)
	outgoing, err := c.build(w, r)
	if err != nil {
		w.stop()
		return nil, err
	}
	response, err := c.web.Do(outgoing)
	if err != nil {
		defer w.stop()
		return nil, w.explain(err)
	}
	w.moved()
	response.Body = &incomingBody{response.Body, w}
	if response.StatusCode/100 != 2 {
		defer response.Body.Close()
		return nil, newStatusError(r, response)
	}
	return response, nil
}

// ask is send for an answer whose body does not matter.
func (c *Client) ask(ctx context.Context, r request) (http.Header, error) {
	response, err := c.send(ctx, r)
	if err != nil {
		return nil, err
	}
	_ = response.Body.Close()
	return response.Header, nil
}

// read is send for an answer that is wanted whole.
func (c *Client) read(ctx context.Context, r request, limit int64) ([]byte, http.Header, error) {
	response, err := c.send(ctx, r)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, limit+1))
	if int64(len(body)) > limit {
		err = fmt.Errorf("%s %w: its answer is too long", originOf(r.url), ErrNotBlossom)
	}
	return body, response.Header, err
}

// wantsToken reports whether a request that had none may do better with one.
func wantsToken(err error) bool {
	answer, ok := errors.AsType[*StatusError](err)
	return ok && answer.Status == http.StatusUnauthorized && !answer.Signed && !answer.elsewhere
}

func (c *Client) build(w *watch, r request) (*http.Request, error) {
	outgoing, err := http.NewRequestWithContext(w.ctx, r.method, r.url.String(), nil)
	if err != nil {
		return nil, err
	}
	maps.Copy(outgoing.Header, r.header)
	outgoing.Header.Set("User-Agent", c.options.UserAgent)
	outgoing.Header.Set("Accept-Encoding", "identity")
	if r.grant != nil {
		token, err := c.options.Sign(*r.grant)
		if err != nil {
			return nil, err
		}
		outgoing.Header.Set("Authorization", token)
	}
	if r.size > 0 {
		outgoing.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(outgoingBody{r.body(), w}), nil }
		outgoing.Body, _ = outgoing.GetBody()
		outgoing.ContentLength = r.size
	}
	return outgoing, nil
}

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
