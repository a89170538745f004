package blossom

import (
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/ratelimit"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/internal/traffic"
)

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}

func TestWritesMissesAndListsAreLimitedAndHitsAreNot(t *testing.T) {
	r := start(t, setup{server: Options{RateLimit: 6, TrustedProxies: loopback, Mirror: Public, Report: Public}})
	r.upload(alice, photo).is(201)
	limited := [][2]string{
		{"PUT", "/upload"}, {"PATCH", "/upload"}, {"HEAD", "/upload"}, {"PUT", "/mirror"}, {"PUT", "/report"}, {"DELETE", "/" + hexOf(photo)},
		{"GET", "/" + hexOf(video)}, {"HEAD", "/" + hexOf(video)}, {"GET", "/list"}, {"GET", "/list/" + alice.Hex()}, {"GET", "/_admin/bans"},
	}
	ask := func(request [2]string, client string) reply {
		return r.do(request[0], request[1], nil, "X-Forwarded-For", client)
	}
	miss := limited[6]
	for range 6 {
		ask(miss, "2001:db8::1").is(404)
	}
	for _, request := range limited {
		ask(request, "10.0.0.1, 2001:db8::ffff").refused(429, "6 writes").header("Retry-After", "10")
		ask(miss, "192.168.0.1").is(404)
		r.get(photo, "X-Forwarded-For", "2001:db8::1").is(200)
		ask([2]string{"OPTIONS", request[1]}, "2001:db8::1").is(204)
	}
	ask(miss, "2001:db8:0:1::1").is(404)

	r.clock.Advance(7500 * time.Millisecond)
	waiting := lengthLine(video) + "Expect: 100-continue\r\nX-Forwarded-For: 2001:db8::1\r\n"
	r.dial().beginUpload(video, waiting).reply().is(429).header("Retry-After", "3")
	r.clock.Advance(3 * time.Second)
	w := r.dial().beginUpload(video, waiting)
	if w.head().StatusCode != 100 {
		t.Fatal("the wait was not enough")
	}
	w.send("%s", video).reply().is(201) // so it was charged once
	ask(limited[8], "2001:db8::1").is(429)
}

// publicListener has its loopback clients seem to come from one public address.
type publicListener struct{ net.Listener }

type publicConn struct{ net.Conn }

func asPublic(l net.Listener) net.Listener { return publicListener{l} }

func (l publicListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return publicConn{c}, err
}

func (publicConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(198, 51, 100, 1)} }

func TestForwardedForIsIgnoredFromOtherPeers(t *testing.T) {
	r := start(t, setup{server: Options{RateLimit: 1, TrustedProxies: loopback}, listener: asPublic})
	r.get(photo).is(404)
	r.get(photo, "X-Forwarded-For", "127.0.0.1").is(429)
}

func TestOneAddressHasOnlySoMuchInFlight(t *testing.T) {
	r := start(t, setup{server: Options{RateLimit: 10000}, listener: asPublic})
	r.upload(alice, photo).is(201)
	var waiting *wire
	for range ratelimit.MaxInFlight {
		waiting = r.dial().beginUpload(video, lengthLine(video)+"Expect: 100-continue\r\n")
		waiting.head()
	}
	r.upload(alice, video).refused(429, "under way")
	r.get(photo).is(200)
	// The second answer shows that the first request has ended.
	waiting.send("%s", video).reply().is(201)
	waiting.send("GET /list HTTP/1.1\r\nHost: x\r\n\r\n").reply().is(200)
}

func TestConnectionsAreBounded(t *testing.T) {
	onlyOnce(t)
	for limit, s := range map[int]setup{
		3:                                {server: Options{MaxConnections: 3}},
		httpconn.MaxConnectionsPerClient: {server: Options{RateLimit: 1}, listener: asPublic},
	} {
		r := start(t, s)
		isServed := func(w *wire) bool {
			_, _ = io.WriteString(w, "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
			_, err := http.ReadResponse(w.reader, nil)
			return err == nil
		}
		first := r.dial()
		for n := 2; n <= limit+1; n++ {
			if isServed(r.dial()) != (n <= limit) {
				t.Fatalf("connection %d of %d", n, limit)
			}
		}
		must(t, first.Close())
		testkit.Eventually(t, "there is room again", func() bool { return isServed(r.dial()) })
	}
}

func TestLargeHeadersEndTheirConnection(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{})
	if r.do("GET", "/", nil).is(200).Close || !r.do("GET", "/", nil, "X-Long", strings.Repeat("x", maxKeepAliveHeaderBytes)).is(200).Close {
		t.Error("the wrong connection is kept")
	}
}

func TestRefusalIsCountedBeforeItsBodyIsDrained(t *testing.T) {
	onlyOnce(t)
	meter := traffic.NewMeter(time.Now)
	r := start(t, setup{server: Options{Meter: meter}})
	w := r.dial().send("PUT /upload HTTP/1.1\r\nHost: x\r\nContent-Length: 1000\r\n\r\nx")
	w.reply().is(401)
	_, err := io.ReadAll(w) // the server stops writing when it begins to drain
	if got := meter.Answers()[traffic.Upload].ByStatus; err != nil || got[401] != 1 {
		t.Errorf("got %v, %v", got, err)
	}
}
