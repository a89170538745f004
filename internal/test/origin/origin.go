// Package origin runs fake upstream servers on loopback for tests. handlers.go has handlers that
// serve blobs, and that lie, stall or cut the connection.
package origin

import (
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Server is an HTTP server that records each request.
type Server struct {
	*httptest.Server

	mu       sync.Mutex // guards requests
	requests []*http.Request
}

// Start runs a server until the test ends.
func Start(t testing.TB, handler http.HandlerFunc) *Server {
	return StartOn(t, testkit.Listen(t), handler)
}

// StartOn is like Start, but serves on the given listener.
func StartOn(t testing.TB, listener net.Listener, handler http.HandlerFunc) *Server {
	s := &Server{Server: &httptest.Server{Listener: listener, Config: &http.Server{}}}
	s.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		s.requests = append(s.requests, r.Clone(r.Context()))
		s.mu.Unlock()
		handler(w, r)
	})
	s.Start()
	t.Cleanup(s.Close)
	return s
}

// Close stops the server, and also ends the requests that its handler is holding.
func (s *Server) Close() {
	s.CloseClientConnections()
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
