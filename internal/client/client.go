// Package client is the command line's client for Blossom servers, Drupe or any other. It verifies
// the hashes and sizes that a server reports, and retries temporary failures.
//
// Begin with Client and its methods Upload, Download, List, Delete, Mirror and Share, each in the
// file of its name. Every request passes through request.go, retry.go and watchdog.go.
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
	// Notice receives messages about trouble that the client works around. It may be nil.
	Notice    func(message string)
	UserAgent string

	// idleTimeout is how long a transfer may stall, and firstBackoff is the wait before a first
	// retry. Only tests set them.
	idleTimeout, firstBackoff time.Duration
}

// Progress is a callback that receives the number of bytes done and the total, which is -1 if
// unknown. It may be nil, and may be called from another goroutine.
type Progress func(done, total int64)

func (p Progress) report(done, total int64) {
	if p != nil {
		p(done, total)
	}
}

// Client sends requests to Blossom servers, with retries. It is not safe for concurrent use.
type Client struct {
	options    Options
	httpClient *http.Client
	// chunkLimit is the largest chunk to send to the server. It is nil until the server has been
	// asked, and 0 if the server takes no chunks.
	chunkLimit *int64
	// unreachable holds the error of each origin that accepted no connection, so that later
	// requests to it fail at once.
	unreachable map[string]error
}

// New returns a client, which must be closed.
func New(options Options) *Client {
	options.idleTimeout = cmp.Or(options.idleTimeout, time.Minute)
	options.firstBackoff = cmp.Or(options.firstBackoff, 250*time.Millisecond)
	if options.Notice == nil {
		options.Notice = func(string) {}
	}
	return &Client{
		options:     options,
		httpClient:  &http.Client{Transport: newSplitTransport(options), CheckRedirect: checkRedirect},
		unreachable: map[string]error{},
	}
}

// Close closes the client's idle connections.
func (c *Client) Close() { c.httpClient.CloseIdleConnections() }

// splitTransport chooses a transport for each request. Those for the server on this machine have
// their own, which keeps that server's TLS settings, and its lack of a proxy, from applying to any
// other host. A GET uses HTTP/2 where it is offered. The rest go by HTTP/1.1, since many servers'
// HTTP/2 windows slow a far-away upload, and an upload should reuse the connection of its HEAD.
type splitTransport struct {
	server     Server
	transports map[transportKind]*http.Transport
}

type transportKind struct{ isLocal, isGet bool }

func newSplitTransport(options Options) splitTransport {
	r := splitTransport{options.Server, map[transportKind]*http.Transport{}}
	for _, kind := range []transportKind{{false, false}, {false, true}, {true, false}, {true, true}} {
		t := &http.Transport{
			DialContext:            (&net.Dialer{Timeout: connectTimeout}).DialContext,
			TLSHandshakeTimeout:    connectTimeout,
			ExpectContinueTimeout:  time.Second,
			MaxResponseHeaderBytes: maxHeaderBytes,
			DisableCompression:     true,
			Protocols:              new(http.Protocols),
			// Pings close a dead connection before the watchdog fires, or the retry would use it again.
			HTTP2: &http.HTTP2Config{SendPingTimeout: options.idleTimeout / 4, PingTimeout: options.idleTimeout / 2},
		}
		t.Protocols.SetHTTP1(true)
		t.Protocols.SetHTTP2(kind.isGet)
		if kind.isLocal {
			t.TLSClientConfig = options.Server.TLS.Clone()
		} else if options.Proxy != nil {
			t.Proxy = func(r *http.Request) (*url.URL, error) { return options.Proxy(r.URL) }
		}
		r.transports[kind] = t
	}
	return r
}

func (r splitTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	return r.transports[transportKind{r.server.isLocalAt(request.URL), request.Method == http.MethodGet}].RoundTrip(request)
}

func (r splitTransport) CloseIdleConnections() {
	for _, t := range r.transports {
		t.CloseIdleConnections()
	}
}

var errRedirectLoop = errors.New("it redirects without end")

// checkRedirect decides whether to follow a redirect. A request other than GET is followed only on
// the same server and with the same method, and a GET to another server loses its token and Share-
// headers. By itself net/http would show a token to subdomains and other ports, and would turn a
// redirected DELETE into a GET that seems to succeed.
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
