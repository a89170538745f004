// Package client talks to Blossom servers, Drupe or any other, and believes nothing that it can check.
package client

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	connectTimeout = 10 * time.Second
	maxRedirects   = 8
	maxHeaderBytes = 256 << 10
)

// Options configures a Client. Server and Sign are required.
type Options struct {
	Server Server
	// Sign returns an Authorization value. It is called only for a request that needs one.
	Sign func(signed.Grant) (string, error)
	// Proxy returns the proxy for a URL, or nil for none.
	Proxy func(*url.URL) (*url.URL, error)
	// AuthorServers returns the servers in some authors' lists (BUD-03).
	AuthorServers func(ctx context.Context, authors [][32]byte) []string
	// Notice is told of trouble that the client works around.
	Notice    func(message string)
	UserAgent string

	// idle is how long a transfer may stand still, and firstPause the wait before a first retry.
	idle, firstPause time.Duration
}

// Progress is told how many bytes are done, perhaps by another goroutine. An unknown total is -1.
type Progress func(done, total int64)

func (p Progress) tell(done, total int64) {
	if p != nil {
		p(done, total)
	}
}

// Client does one thing at a time.
type Client struct {
	options Options
	web     *http.Client
	// chunkLimit is 0 for a server that takes no chunks, and nil until it has been asked.
	chunkLimit *int64
	// down remembers the origins that took no connection, so that each of many files does not wait for them again.
	down map[string]error
}

// New returns a client, which must be closed.
func New(options Options) *Client {
	options.idle = cmp.Or(options.idle, time.Minute)
	options.firstPause = cmp.Or(options.firstPause, 250*time.Millisecond)
	if options.Notice == nil {
		options.Notice = func(string) {}
	}
	return &Client{
		options: options,
		web:     &http.Client{Transport: newRouter(options), CheckRedirect: checkRedirect},
		down:    map[string]error{},
	}
}

// Close hangs up.
func (c *Client) Close() { c.web.CloseIdleConnections() }

// router keeps what holds for a local server, its TLS settings above all, from every other host.
type router struct {
	server        Server
	local, remote *http.Transport
}

func newRouter(options Options) router {
	remote := &http.Transport{
		DialContext:            (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSHandshakeTimeout:    connectTimeout,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: maxHeaderBytes,
		DisableCompression:     true,
		// HTTP/2 would send a retry down the connection that has just stalled.
		Protocols: new(http.Protocols),
	}
	remote.Protocols.SetHTTP1(true)
	local := remote.Clone()
	local.TLSClientConfig = options.Server.TLS
	if options.Proxy != nil {
		remote.Proxy = func(r *http.Request) (*url.URL, error) { return options.Proxy(r.URL) }
	}
	return router{options.Server, local, remote}
}

func (r router) RoundTrip(request *http.Request) (*http.Response, error) {
	if r.server.isLocalAt(request.URL) {
		return r.local.RoundTrip(request)
	}
	return r.remote.RoundTrip(request)
}

func (r router) CloseIdleConnections() {
	r.local.CloseIdleConnections()
	r.remote.CloseIdleConnections()
}

var errRedirectLoop = errors.New("it redirects without end")

// checkRedirect is stricter than net/http, which shows a token to subdomains and other
// ports, and would turn a redirected DELETE into a GET that seems to succeed.
func checkRedirect(next *http.Request, before []*http.Request) error {
	first := before[0]
	sameServer := staysOnServer(first.URL, next.URL)
	switch {
	case len(before) > maxRedirects:
		return errRedirectLoop
	case first.Method != http.MethodGet && (!sameServer || next.Method != first.Method):
		return http.ErrUseLastResponse
	case !sameServer:
		maps.DeleteFunc(next.Header, func(name string, _ []string) bool {
			return name == "Authorization" || strings.HasPrefix(name, "Share-")
		})
	}
	next.Header.Del("Referer")
	return nil
}
