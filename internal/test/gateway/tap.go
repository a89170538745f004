package gateway

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"sync/atomic"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Hook handles a request to a Tap. It may delay the request, fail it, or pass it on to server.
type Hook func(w http.ResponseWriter, r *http.Request, server http.Handler)

// Tap is a reverse proxy in front of a Server, where a test can intercept requests.
type Tap struct {
	URL  string
	hook atomic.Pointer[Hook]
}

// Tap starts a proxy that lasts until the test ends. It passes all requests on until it is given a
// hook.
func (s *Server) Tap() *Tap {
	tap, transport := &Tap{}, &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}
	server := httputil.NewSingleHostReverseProxy(testkit.URL(s.t, s.URL))
	server.Transport, server.ErrorLog = transport, log.New(io.Discard, "", 0)
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hook := tap.hook.Load(); hook != nil && *hook != nil {
			(*hook)(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	}))
	s.t.Cleanup(func() {
		front.CloseClientConnections()
		front.Close()
		transport.CloseIdleConnections()
	})
	tap.URL = front.URL
	return tap
}

// Set replaces the hook, which may be nil.
func (t *Tap) Set(hook Hook) { t.hook.Store(&hook) }

// Silence is a Hook that reads each request and never answers.
func Silence(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body) // or the client's leaving would go unnoticed
	<-r.Context().Done()
}
