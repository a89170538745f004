package blossom

import (
	"crypto/tls"
	"flag"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"
)

// This file runs the package's tests a second time, over HTTP/2.

var overHTTP2 = flag.Bool("http2", false, "speak HTTP/2 to the servers under test")

func TestAllOverHTTP2(t *testing.T) {
	onlyOnce(t)
	t.Parallel()
	if output, err := exec.CommandContext(t.Context(), os.Args[0], "-http2", "-test.timeout=8m").CombinedOutput(); err != nil {
		t.Errorf("go test -http2: %v\n%s", err, output)
	}
}

// onlyOnce leaves a test out of the run with -http2, since it is about one protocol in
// particular, or is slow and about neither.
func onlyOnce(t *testing.T) {
	if *overHTTP2 {
		t.Skip("it runs only without -http2")
	}
}

// testTLS returns the TLS settings of a server that offers both protocols, and of a client that
// trusts it.
var testTLS = sync.OnceValues(func() (server, client *tls.Config) {
	lender := httptest.NewTLSServer(nil)
	lender.Close()
	server, client = lender.TLS.Clone(), lender.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	server.NextProtos, client.ServerName = []string{"h2", "http/1.1"}, "example.com"
	return server, client
})

// http2Transport returns a transport that speaks only HTTP/2. Its streams take window bytes before
// they are read, or Go's default for 0.
func http2Transport(t *testing.T, window int) *http.Transport {
	_, trusting := testTLS()
	transport := &http.Transport{
		TLSClientConfig: trusting.Clone(), Protocols: new(http.Protocols), DisableCompression: true, ExpectContinueTimeout: time.Minute,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: window},
	}
	transport.Protocols.SetHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

// speakHTTP2 makes the rig's client speak HTTP/2. What a test sends to r.address as plain HTTP/1.1
// arrives at front, and is passed on over HTTP/2 as it comes.
func (r *rig) speakHTTP2(front net.Listener) {
	r.url, r.address = "https://"+r.listening, front.Addr().String()
	r.client.Transport = http2Transport(r.t, 0)
	proxy := &httputil.ReverseProxy{
		Transport: r.client.Transport, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.Scheme, p.Out.URL.Host, p.Out.Header["X-Forwarded-For"] = "https", r.listening, p.In.Header["X-Forwarded-For"]
		},
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		proxy.ServeHTTP(w, request)
	}), ErrorLog: proxy.ErrorLog}
	go func() { _ = server.Serve(front) }()
	r.t.Cleanup(func() { _ = server.Close() })
}
