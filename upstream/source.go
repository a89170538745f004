package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

const (
	connectTimeout = 5 * time.Second
	headerTimeout  = 15 * time.Second
	// stallTimeout is how long a body may bring nothing. A slow one has no limit.
	stallTimeout = 30 * time.Second

	maxResponseHeaders = 64 << 10
	// maxErrorBody is how much of a refusal is read so that its connection can be used again.
	maxErrorBody = 16 << 10
)

var (
	errAbsent  = errors.New("it does not have the blob")
	errStalled = errors.New("it stopped sending")

	plainExtension = regexp.MustCompile(`^[A-Za-z0-9]{1,16}$`)
)

// source is one address at which a blob may be.
type source struct {
	url *url.URL
	// via is the CDN-Loop header to send.
	via string
}

// public returns the address without the credentials that the operator may have put in it.
func (s source) public() string {
	bare := *s.url
	bare.User = nil
	return bare.String()
}

// sources returns where to look for a blob, in order.
func (f *Fetcher) sources(request Request) []source {
	name := request.Hash.String()
	if plainExtension.MatchString(request.Extension) {
		name += "." + request.Extension
	}
	via := f.name
	if request.Via != "" && !strings.ContainsFunc(request.Via, unicode.IsControl) {
		via = request.Via + ", " + f.name
	}
	sources := make([]source, len(f.options.Servers))
	for i, server := range f.options.Servers {
		sources[i] = source{server.JoinPath(name), via}
	}
	return sources
}

// client makes requests of its own: no client's credentials or conditions go upstream.
type client struct {
	http         *http.Client
	stallTimeout time.Duration
}

func newClient() *client {
	return &client{
		stallTimeout: stallTimeout,
		http: &http.Client{Transport: &http.Transport{
			DialContext:            (&net.Dialer{Timeout: connectTimeout}).DialContext,
			TLSHandshakeTimeout:    connectTimeout,
			ResponseHeaderTimeout:  headerTimeout,
			MaxResponseHeaderBytes: maxResponseHeaders,
			MaxIdleConns:           maxTurns,
			MaxIdleConnsPerHost:    32,
			IdleConnTimeout:        90 * time.Second,
			ForceAttemptHTTP2:      true,
			DisableCompression:     true,
		}},
	}
}

func (c *client) close() { c.http.CloseIdleConnections() }

// answer is a source's 200 response.
type answer struct {
	io.ReadCloser
	// size is -1 if the source does not give it.
	size         int64
	declaredType string
}

func (c *client) ask(ctx context.Context, method string, from source) (*answer, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	response, err := c.send(ctx, method, from)
	if err != nil {
		cancel(nil)
		return nil, err
	}
	body := &watchedBody{body: response.Body, timeout: c.stallTimeout, cancel: cancel}
	if response.StatusCode == http.StatusOK {
		return &answer{body, response.ContentLength, response.Header.Get("Content-Type")}, nil
	}
	body.discard()
	if response.StatusCode == http.StatusNotFound || response.StatusCode == http.StatusGone {
		return nil, errAbsent
	}
	return nil, fmt.Errorf("it answered with status %d", response.StatusCode)
}

func (c *client) send(ctx context.Context, method string, from source) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, from.url.String(), nil)
	if err != nil {
		return nil, errors.New("its address is malformed")
	}
	request.Header.Set("User-Agent", "Drupe")
	request.Header.Set("CDN-Loop", from.via)
	request.Header.Set("Accept-Encoding", "identity")
	response, err := c.http.Do(request)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return nil, withURL.Err // the URL may hold credentials
	}
	return response, err
}

func (c *client) probe(ctx context.Context, from source) (cache.Info, error) {
	answer, err := c.ask(ctx, http.MethodHead, from)
	if err != nil {
		return cache.Info{}, err
	}
	return cache.Info{Size: answer.size, Type: mediatype.Choose(answer.declaredType, nil)}, answer.Close()
}

// watchedBody fails a read that brings nothing for too long.
type watchedBody struct {
	body    io.ReadCloser
	timeout time.Duration
	cancel  context.CancelCauseFunc
}

func (w *watchedBody) Read(p []byte) (int, error) {
	defer time.AfterFunc(w.timeout, func() { w.cancel(errStalled) }).Stop()
	return w.body.Read(p)
}

func (w *watchedBody) Close() error {
	defer w.cancel(nil)
	return w.body.Close()
}

// discard does not let a refusal with a slow body delay the next source.
func (w *watchedBody) discard() {
	defer time.AfterFunc(100*time.Millisecond, func() { w.cancel(nil) }).Stop()
	_, _ = io.CopyN(io.Discard, w.body, maxErrorBody)
	_ = w.Close()
}
