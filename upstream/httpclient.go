package upstream

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/url"
	"slices"
	"sync/atomic"
	"time"
)

const (
	maxRedirects = 8
	// maxErrorBody is how much of an unwanted body is read so that its connection can be
	// used again.
	maxErrorBody = 16 << 10
)

// redirectedError wraps a failure that came after a redirect, and so not from the source's
// own URL.
type redirectedError struct{ error }

func (e redirectedError) Unwrap() error { return e.error }

var redirectStatuses = []int{
	http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect,
}

// followRedirects sends a request to first, follows up to maxRedirects redirects, and
// returns the last response. Once a public address has redirected, the remaining requests
// use the guarded pool.
func (f *Fetcher) followRedirects(ctx context.Context, req sourceRequest, first *url.URL) (*http.Response, error) {
	target, connections := first, req.from.pool
	for redirects := range maxRedirects + 1 {
		response, peer, err := send(ctx, connections, req, target, first)
		if err != nil && redirects > 0 {
			err = redirectedError{err}
		}
		if err != nil || !slices.Contains(redirectStatuses, response.StatusCode) {
			return response, err
		}
		discard(response)
		if target, err = response.Location(); err != nil || !isHTTP(target) {
			return nil, redirectedError{sourceError("it redirected to what is not an http or https URL")}
		}
		// A public server may not redirect into the operator's network, even if the operator chose it.
		if f.isPublic(peer) {
			connections = f.guarded
		}
	}
	return nil, redirectedError{sourceError("it redirected too many times")}
}

// send makes one HTTP request to target, and also returns the IP address that answered.
// The credentials in first, the source's own URL, are sent only if target has the same
// scheme and host.
func send(ctx context.Context, connections *pool, req sourceRequest, target, first *url.URL) (*http.Response, netip.Addr, error) {
	var peer atomic.Pointer[net.TCPAddr]
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		address, _ := info.Conn.RemoteAddr().(*net.TCPAddr)
		peer.Store(address)
	}})
	address := *target
	address.User = nil
	ctx, cancel := context.WithCancel(ctx)
	httpReq, err := http.NewRequestWithContext(ctx, req.method, address.String(), nil)
	if err != nil {
		cancel()
		return nil, netip.Addr{}, sourceError("its address is malformed")
	}
	httpReq.Header.Set("User-Agent", "Drupe")
	httpReq.Header.Set("CDN-Loop", req.from.via)
	httpReq.Header.Set("Accept-Encoding", "identity")
	if wanted := req.byteRange(); wanted != "" {
		httpReq.Header.Set("Range", wanted)
	}
	if first.User != nil && target.Scheme == first.Scheme && target.Host == first.Host {
		password, _ := first.User.Password()
		httpReq.SetBasicAuth(first.User.Username(), password)
	}
	response, err := connections.firstConn.RoundTrip(connections.transport, httpReq)
	if err != nil {
		cancel()
		return nil, netip.Addr{}, err
	}
	response.Body = &cancellingBody{response.Body, cancel}
	return response, peer.Load().AddrPort().Addr().Unmap(), nil
}

// cancellingBody is a response body with the function that cancels its request. Cancelling
// interrupts a blocked read, which closing the body does not.
type cancellingBody struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (b *cancellingBody) Close() error {
	defer b.cancel()
	return b.ReadCloser.Close()
}

// discard reads a little of an unwanted body, so that its connection can be used again,
// and closes it. It gives up after 100 ms, so that a slow body does not delay the next
// source.
func discard(response *http.Response) {
	if body, ok := response.Body.(*cancellingBody); ok {
		defer time.AfterFunc(100*time.Millisecond, body.cancel).Stop()
		_, _ = io.CopyN(io.Discard, body, maxErrorBody)
	}
	_ = response.Body.Close()
}
