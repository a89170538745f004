// Package firstconn makes a burst of requests to one https server wait for the first connection.
// By itself net/http opens a connection for each of them, and closes all but one once it learns
// that the server speaks HTTP/2.
package firstconn

import (
	"net/http"
	"net/http/httptrace"
	"sync"
	"time"
)

// maxWait is how long a request waits for another's connection before it opens its own. It covers
// a handshake across the world, and bounds the cost of one that hangs.
const maxWait = time.Second

// Gate holds requests back while the first one to their host has no connection. The zero Gate is
// ready, and its method may be called concurrently.
type Gate struct {
	mu sync.Mutex // guards hosts, and each one's requests
	// hosts has an entry for each host with a request that has no response yet.
	hosts map[string]*burst
}

// burst is the overlapping requests to one host.
type burst struct {
	requests int
	// connected is closed once the first request has a connection, or has failed.
	connected chan struct{}
}

// RoundTrip sends a request through transport. With HTTP/1.1 each request that waited then opens a
// connection of its own, as it must.
func (g *Gate) RoundTrip(transport http.RoundTripper, request *http.Request) (*http.Response, error) {
	if request.URL.Scheme != "https" {
		return transport.RoundTrip(request)
	}
	b, isFirst := g.enter(request.URL.Host)
	defer g.leave(request.URL.Host, b)
	if isFirst {
		open := sync.OnceFunc(func() { close(b.connected) })
		defer open()
		trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { open() }}
		return transport.RoundTrip(request.WithContext(httptrace.WithClientTrace(request.Context(), trace)))
	}
	select {
	case <-b.connected:
	case <-time.After(maxWait):
	case <-request.Context().Done():
		return nil, request.Context().Err()
	}
	return transport.RoundTrip(request)
}

func (g *Gate) enter(host string) (b *burst, isFirst bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.hosts == nil {
		g.hosts = map[string]*burst{}
	}
	if b = g.hosts[host]; b == nil {
		b = &burst{connected: make(chan struct{})}
		g.hosts[host], isFirst = b, true
	}
	b.requests++
	return b, isFirst
}

func (g *Gate) leave(host string, b *burst) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if b.requests--; b.requests == 0 {
		delete(g.hosts, host)
	}
}
