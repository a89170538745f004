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
	// maxErrorBody is how much of a refusal is read so that its connection can be used again.
	maxErrorBody = 16 << 10
)

// afterRedirect is a failure of another address than the source's own.
type redirectedError struct{ error }

func (e redirectedError) Unwrap() error { return e.error }

var redirectStatuses = []int{
	http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect,
}

// follow sends a question, and sends it again to wherever it is redirected.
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
		// The operator chose this server, but not that it may point into the operator's network.
		if f.isPublic(peer) {
			connections = f.guarded
		}
	}
	return nil, redirectedError{sourceError("it redirected too many times")}
}

// send makes one request, and also returns the address that answered.
func send(ctx context.Context, connections *pool, req sourceRequest, target, first *url.URL) (*http.Response, netip.Addr, error) {
	var peer atomic.Pointer[net.TCPAddr]
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		address, _ := info.Conn.RemoteAddr().(*net.TCPAddr)
		peer.Store(address)
	}})
	address := *target
	address.User = nil
	httpReq, err := http.NewRequestWithContext(ctx, req.method, address.String(), nil)
	if err != nil {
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
	ctx, cancel := context.WithCancel(ctx)
	response, err := connections.transport.RoundTrip(httpReq.WithContext(ctx))
	if err != nil {
		cancel()
		return nil, netip.Addr{}, err
	}
	response.Body = &cancellingBody{response.Body, cancel}
	return response, peer.Load().AddrPort().Addr().Unmap(), nil
}

// cancellingBody lets a read be interrupted, which closing a response's body does not.
type cancellingBody struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (b *cancellingBody) Close() error {
	defer b.cancel()
	return b.ReadCloser.Close()
}

// discard does not let a refusal with a slow body delay the next source.
func discard(response *http.Response) {
	if body, ok := response.Body.(*cancellingBody); ok {
		defer time.AfterFunc(100*time.Millisecond, body.cancel).Stop()
		_, _ = io.CopyN(io.Discard, body, maxErrorBody)
	}
	_ = response.Body.Close()
}
