// Package origin runs loopback servers for tests, which stand for upstreams and misbehave as those do.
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

// Server notes each request that it gets.
type Server struct {
	*httptest.Server

	mu       sync.Mutex // guards requests
	requests []*http.Request
}

// Start runs a server until the test ends.
func Start(t testing.TB, handler http.HandlerFunc) *Server {
	return StartOn(t, testkit.Listen(t), handler)
}

// StartOn is Start with a listener of the test's own.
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

// Close also ends the requests that are being kept waiting.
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

// Asked returns the requests so far in short, such as "HEAD" and "GET bytes=0-1".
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

// WasAsked fails the test unless Asked is exactly this.
func (s *Server) WasAsked(t testing.TB, want ...string) {
	t.Helper()
	if got := s.Asked(); !slices.Equal(got, want) {
		t.Errorf("the server was asked %q, want %q", got, want)
	}
}
