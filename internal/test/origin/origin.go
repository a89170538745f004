// Package origin runs fake upstream servers on loopback for tests. handlers.go has handlers that
// serve blobs, and that lie, stall or cut the connection.
package origin

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Server is an HTTP server that records each request.
type Server struct {
	*httptest.Server
	connections atomic.Int32
	endRequests context.CancelFunc

	mu       sync.Mutex // guards requests
	requests []*http.Request
}

// Start runs a server until the test ends.
func Start(t testing.TB, handler http.HandlerFunc) *Server {
	return StartOn(t, testkit.Listen(t), handler)
}

// StartOn is like Start, but serves on the given listener.
func StartOn(t testing.TB, listener net.Listener, handler http.HandlerFunc) *Server {
	s := newServer(listener, handler)
	s.Start()
	t.Cleanup(s.Close)
	return s
}

// StartTLS is like Start, but serves https, and offers HTTP/2 if http2 is set. All such servers
// have one certificate, which ClientTLS trusts.
func StartTLS(t testing.TB, http2 bool, handler http.HandlerFunc) *Server {
	s := newServer(testkit.Listen(t), handler)
	s.EnableHTTP2 = http2
	s.StartTLS()
	t.Cleanup(s.Close)
	return s
}

// ClientTLS returns settings that trust a server from StartTLS.
func (s *Server) ClientTLS() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(s.Certificate())
	return &tls.Config{RootCAs: roots}
}

// Connections returns how many connections the server has accepted.
func (s *Server) Connections() int { return int(s.connections.Load()) }

func newServer(listener net.Listener, handler http.HandlerFunc) *Server {
	s := &Server{Server: &httptest.Server{Listener: listener, Config: &http.Server{}}}
	s.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		s.requests = append(s.requests, r.Clone(r.Context()))
		s.mu.Unlock()
		handler(w, r)
	})
	base, cancel := context.WithCancel(context.Background())
	s.Config.BaseContext, s.endRequests = func(net.Listener) context.Context { return base }, cancel
	s.Config.ConnContext = func(ctx context.Context, _ net.Conn) context.Context {
		s.connections.Add(1)
		return ctx
	}
	return s
}

// Close stops the server, and also ends the requests that its handler is holding.
func (s *Server) Close() {
	s.CloseClientConnections()
	s.endRequests() // also those of a client that reconnects at once
	s.Server.Close()
}

// Host returns the address without its scheme.
func (s *Server) Host() string { return s.Listener.Addr().String() }

// Requests returns the requests so far, in order.
func (s *Server) Requests() []*http.Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

// Asked returns the method and the Range of each request so far, such as "HEAD" or "GET
// bytes=0-1".
func (s *Server) Asked() (asked []string) {
	for _, r := range s.Requests() {
		if part := r.Header.Get("Range"); part != "" {
			asked = append(asked, r.Method+" "+part)
		} else {
			asked = append(asked, r.Method)
		}
	}
	return asked
}

// WasAsked fails the test unless Asked returns exactly want.
func (s *Server) WasAsked(t testing.TB, want ...string) {
	t.Helper()
	if got := s.Asked(); !slices.Equal(got, want) {
		t.Errorf("the server was asked %q, want %q", got, want)
	}
}
