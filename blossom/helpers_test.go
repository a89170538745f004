package blossom

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream"
)

func TestMain(m *testing.M) {
	// fasthttp's background goroutines sleep between runs, and cannot be woken to stop.
	goleak.VerifyTestMain(m,
		goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.updateServerDate.func1"),
		goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.(*workerPool).Start.func2"))
}

const (
	alice   = testkit.Key("alice")
	bob     = testkit.Key("bob")
	admin   = testkit.Key("admin")
	testURL = "https://media.example.com"
)

var (
	must     = testkit.Must
	parseURL = testkit.URL
	listen   = testkit.Listen
	hexOf    = testkit.Hex
	photo    = testkit.Sample("photo.jpg")
	video    = testkit.Sample("video.mp4")
)

// setup is how a test's server differs from a public one with no limits.
type setup struct {
	server   Options
	store    cache.Options
	upstream http.HandlerFunc
	// fetch lets hints reach loopback unless it has AllowNets of its own.
	fetch    upstream.Options
	bound    net.Listener
	grace    time.Duration
	adjust   func(*Server)
	listener func(net.Listener) net.Listener
	// http2 makes the server and its client speak HTTP/2, as the flag -http2 does for all.
	http2 bool
}

// rig is a running server with its store, and a client for it.
type rig struct {
	t *testing.T
	// listening is the server's address, and url is where client sends its requests. address takes
	// plain HTTP/1.1, and differs from listening only with HTTP/2.
	listening, url, address string

	dir      string
	store    *cache.Store
	clock    *testkit.Clock
	client   *http.Client
	source   *origin.Server
	fasthttp *fasthttp.Server
	// lastConn is the server's end of the last request that fasthttp handled.
	lastConn atomic.Pointer[httpconn.Conn]
	// stop shuts the server down, and returns once it has.
	stop func()
}

func start(t *testing.T, s setup) *rig {
	r := &rig{t: t, dir: t.TempDir(), clock: testkit.NewClock()}
	s.store.Path, s.store.Now, s.server.Now = r.dir, r.clock.Now, r.clock.Now
	s.store.HotBytes = 1 << 20
	store, err := cache.Open(s.store)
	must(t, err)
	r.store = store
	t.Cleanup(func() { must(t, store.Close()) })

	if s.server.Reports == nil {
		s.server.Reports, err = OpenReports(store.StatePath("reports"))
		must(t, err)
	}
	if s.server.Share != "" {
		s.server.Shares, err = share.Open(t.Context(), store, share.Options{SweepInterval: time.Hour, Now: r.clock.Now})
		must(t, err)
		t.Cleanup(s.server.Shares.Close)
	}
	if s.server.PublicURL == nil {
		s.server.PublicURL = parseURL(t, testURL)
	}
	if s.server.Upload == "" {
		s.server.Upload = Public
	}
	if s.upstream != nil {
		r.source = origin.Start(t, s.upstream)
		s.fetch.Servers = append(s.fetch.Servers, parseURL(t, r.source.URL))
	}
	if s.fetch.AllowNets == nil {
		s.fetch.AllowNets = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	}
	s.server.Upstream = upstream.New(store, s.fetch)
	t.Cleanup(s.server.Upstream.Close)
	if s.http2 = s.http2 || *overHTTP2; s.http2 {
		s.server.TLS, _ = testTLS()
	}
	server := New(store, s.server)
	r.fasthttp = server.app.Server()
	handle := server.app.Server().Handler
	server.app.Server().Handler = func(ctx *fasthttp.RequestCtx) {
		r.lastConn.Store(httpconn.Of(ctx))
		handle(ctx)
	}
	if s.adjust != nil {
		s.adjust(server)
	}
	listener := s.bound
	if listener == nil {
		listener = listen(t)
	}
	r.client = &http.Client{
		Transport:     &http.Transport{DisableCompression: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	r.listening = listener.Addr().String()
	r.url, r.address = "http://"+r.listening, r.listening
	if s.http2 {
		front := listener
		listener = listen(t)
		r.listening = listener.Addr().String()
		r.speakHTTP2(front)
	}
	if s.listener != nil {
		listener = s.listener(listener)
	}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- server.Serve(ctx, listener, s.grace) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(r.stop)
	t.Cleanup(r.client.CloseIdleConnections)
	return r
}

// reply is a response whose body has been read. Its methods are assertions that can be chained.
type reply struct {
	*http.Response
	t    *testing.T
	body []byte
}

// open returns a response whose body has not been read. headers are names and values in turn.
func (r *rig) open(method, path string, body io.Reader, headers ...string) *http.Response {
	r.t.Helper()
	request, err := http.NewRequestWithContext(r.t.Context(), method, r.url+path, body)
	must(r.t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := r.client.Do(request)
	must(r.t, err)
	return response
}

func (r *rig) do(method, path string, body []byte, headers ...string) reply {
	r.t.Helper()
	return r.finish(r.open(method, path, bytes.NewReader(body), headers...))
}

// finish reads a response's body, and checks the headers that every response must have.
func (r *rig) finish(response *http.Response) reply {
	r.t.Helper()
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(r.t, err)
	got := reply{response, r.t, body}
	got.header("Access-Control-Allow-Origin", "*").header("X-Content-Type-Options", "nosniff")
	if !strings.Contains(got.Header.Get("Access-Control-Expose-Headers"), "X-Reason") {
		r.t.Error("X-Reason is not exposed")
	}
	if reason := got.Header.Get("X-Reason"); got.StatusCode >= 400 {
		got.header("Cache-Control", "no-store")
		isHead := got.Request != nil && got.Request.Method == http.MethodHead
		if reason == "" || !isHead && string(body) != reason+"\n" {
			r.t.Errorf("status %d has the reason %q and the body %q", got.StatusCode, reason, body)
		}
	}
	return got
}

func (r *rig) get(data []byte, headers ...string) reply {
	r.t.Helper()
	return r.do("GET", "/"+hexOf(data), nil, headers...)
}

func (r *rig) token(key testkit.Key, verb string, data []byte) string {
	return key.Token(r.clock.Now(), verb, hexOf(data))
}

func (r *rig) upload(key testkit.Key, data []byte, headers ...string) reply {
	r.t.Helper()
	return r.do("PUT", "/upload", data, append([]string{"Authorization", r.token(key, "upload", data)}, headers...)...)
}

func (r *rig) delete(key testkit.Key, data []byte) reply {
	r.t.Helper()
	return r.do("DELETE", "/"+hexOf(data), nil, "Authorization", r.token(key, "delete", data))
}

func (r *rig) mirrorAs(key testkit.Key, data []byte, server string) reply {
	r.t.Helper()
	return r.mirror(key, data, server+"/"+hexOf(data))
}

// holdsFiles fails the test unless the storage folder has count files, temp files included.
func (r *rig) holdsFiles(count int) {
	r.t.Helper()
	_, err := r.store.Usage() // waits for the copies that have been answered and are not yet stored
	must(r.t, err)
	if files := testkit.Files(r.t, r.dir); len(files) != count {
		r.t.Fatalf("the folder has %v, want %d files", files, count)
	}
}

func (g reply) is(status int) reply {
	g.t.Helper()
	if g.StatusCode != status {
		g.t.Fatalf("got status %d (%s), want %d", g.StatusCode, g.Header.Get("X-Reason"), status)
	}
	return g
}

func (g reply) refused(status int, reasonPart string) reply {
	g.t.Helper()
	if reason := g.is(status).Header.Get("X-Reason"); !strings.Contains(reason, reasonPart) {
		g.t.Errorf("the reason is %q, want it to have %q", reason, reasonPart)
	}
	return g
}

func (g reply) header(name, want string) reply {
	g.t.Helper()
	if got := g.Header.Get(name); got != want {
		g.t.Errorf("%s is %q, want %q", name, got, want)
	}
	return g
}

func (g reply) carries(want []byte) reply {
	g.t.Helper()
	if !bytes.Equal(g.body, want) {
		g.t.Errorf("got a body of %d bytes that is not the %d wanted", len(g.body), len(want))
	}
	return g
}

func (g reply) descriptor() (d descriptor) {
	g.t.Helper()
	must(g.t, json.Unmarshal(g.header("Content-Type", "application/json").body, &d))
	return d
}

func (g reply) descriptors() (list []descriptor) {
	g.t.Helper()
	must(g.t, json.Unmarshal(g.is(200).header("Content-Type", "application/json").body, &list))
	return list
}

// wire is a connection for requests that Go's client would not make.
type wire struct {
	*net.TCPConn
	rig    *rig
	reader *bufio.Reader
}

func (r *rig) dial() *wire {
	c, err := net.Dial("tcp", r.address)
	must(r.t, err)
	r.t.Cleanup(func() { _ = c.Close() })
	must(r.t, c.SetDeadline(time.Now().Add(time.Minute)))
	return &wire{c.(*net.TCPConn), r, bufio.NewReader(c)}
}

func (w *wire) send(format string, args ...any) *wire {
	w.rig.t.Helper()
	_, err := fmt.Fprintf(w, format, args...)
	must(w.rig.t, err)
	return w
}

// beginUpload sends the head of a signed upload. Each header line ends with CRLF.
func (w *wire) beginUpload(data []byte, headerLines string) *wire {
	w.rig.t.Helper()
	return w.send("PUT /upload HTTP/1.1\r\nHost: x\r\nAuthorization: %s\r\n%s\r\n", w.rig.token(alice, "upload", data), headerLines)
}

func lengthLine(data []byte) string { return fmt.Sprintf("Content-Length: %d\r\n", len(data)) }

func (w *wire) head() *http.Response {
	w.rig.t.Helper()
	response, err := http.ReadResponse(w.reader, nil)
	must(w.rig.t, err)
	return response
}

func (w *wire) reply() reply {
	w.rig.t.Helper()
	return w.rig.finish(w.head())
}
