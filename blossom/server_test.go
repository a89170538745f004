package blossom

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestSmallRoutes(t *testing.T) {
	r := start(t, setup{})
	if home := r.do("GET", "/", nil).is(200).body; !bytes.Contains(home, []byte(testURL)) {
		t.Errorf("the homepage says %q", home)
	}
	r = start(t, setup{server: Options{DisableHomepage: true}})
	r.do("GET", "/", nil).is(404)
	r.do("HEAD", "/", nil).is(200)
	r.do("GET", "/healthz", nil).is(200)
	r.do("GET", "/upload", nil).is(405).header("Allow", "HEAD, PUT, PATCH, OPTIONS")
	r.do("POST", "/nowhere/at/all", []byte("x")).refused(404, "no such route")
	r.do("BREW", "/", nil).refused(501, "methods")
}

func TestPreflightOnAnyPath(t *testing.T) {
	r := start(t, setup{})
	for _, path := range []string{"/", "/upload", "/" + hexOf(photo) + ".jpg", "/list/" + alice.Hex(), "/media", "//a/b/c"} {
		r.do("OPTIONS", path, nil, "Origin", "https://client.example", "Access-Control-Request-Method", "PUT").is(204).
			header("Access-Control-Allow-Headers", "Authorization, *").
			header("Access-Control-Allow-Methods", "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS").
			header("Access-Control-Max-Age", "86400")
	}
}

func TestMalformedRequestsGetAReasonAndLogNoSecret(t *testing.T) {
	onlyOnce(t)
	var log bytes.Buffer
	r := start(t, setup{server: Options{Log: zerolog.New(zerolog.SyncWriter(&log))}})
	for _, request := range []string{
		"rubbish\r\n\r\n",
		"\x16\x03\x01\x02\x00\x01\r\n\r\n",
		"GET /\x01 HTTP/1.1\r\nHost: x\r\n\r\n",
		"PUT /upload HTTP/1.1\r\nHost: x\r\nAuthorization: Nostr SECRET\r\nContent-Length: -4\r\n\r\n",
		"PUT /upload HTTP/1.1\r\nHost: x\r\nContent-Length: 99999999999999999999\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: x\r\nAuthorization Nostr SECRET\r\n\r\n",
	} {
		if body := r.dial().send("%s", request).reply().refused(400, "malformed").body; bytes.Contains(body, []byte("SECRET")) {
			t.Errorf("the answer repeats the request: %q", body)
		}
	}
	r.do("GET", "/list/"+alice.Nsec(), nil).is(400)
	r.stop()
	if strings.Contains(log.String(), "SECRET") || strings.Contains(log.String(), alice.Nsec()) {
		t.Errorf("the log has a secret:\n%s", &log)
	}
}

func TestMangledRequestsNeverFailTheServer(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{server: Options{Upload: Open}})
	r.upload(alice, photo).is(201)
	requests := []string{
		"GET /" + hexOf(photo) + ".jpg HTTP/1.1\r\nHost: x\r\nRange: bytes=1-20\r\nIf-None-Match: W/\"a\"\r\n\r\n",
		"GET /list/" + alice.Npub() + "?since=1&until=2&limit=3&cursor=" + hexOf(photo) + " HTTP/1.1\r\nHost: x\r\n\r\n",
		"PUT /upload HTTP/1.1\r\nHost: x\r\nContent-Type: a/b; charset=c\r\nX-Expiration: 4102444800\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n",
		"PUT //upload HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\nab",
		"DELETE /" + hexOf(photo) + " HTTP/1.1\r\nHost: x\r\nAuthorization: " + r.token(bob, "delete", photo) + "\r\n\r\n",
		"OPTIONS * HTTP/1.0\r\n\r\n",
	}
	random := rand.New(rand.NewPCG(24242, 0))
	const odd = "\x00\xff\r\n %/.:;,-=\"?#09"
	for range 1500 {
		request := []byte(requests[random.IntN(len(requests))])
		for range 1 + random.IntN(3) {
			request[random.IntN(len(request))] = odd[random.IntN(len(odd))]
		}
		w := r.dial().send("%s", request)
		must(t, w.CloseWrite())
		answer, _ := io.ReadAll(w)
		_ = w.Close()
		if bytes.Contains(answer, []byte("HTTP/1.1 500")) || len(answer) > 0 && !bytes.Contains(answer, []byte("Access-Control-Allow-Origin: *")) {
			t.Fatalf("%q got %q", request, answer)
		}
	}
	r.get(photo).is(200).carries(photo)
}

func TestPanicIsAnErrorWithoutDetail(t *testing.T) {
	var broken atomic.Bool
	r := start(t, setup{adjust: func(s *Server) {
		s.options.Now = func() time.Time {
			if broken.Load() {
				panic("private detail")
			}
			return time.Now()
		}
	}})
	broken.Store(true)
	r.upload(alice, photo).is(fiber.StatusInternalServerError).header("X-Reason", "the server failed; its log says why")
	r.dial().beginUpload(photo, lengthLine(photo)+"Expect: 100-continue\r\n").reply().is(500)
	broken.Store(false)
	r.upload(alice, photo).is(201)
}

func (r *rig) awaitTempFile() {
	testkit.Eventually(r.t, "the upload has begun", func() bool { return len(testkit.Files(r.t, r.dir)) == 1 })
}

func TestShutdownLetsAnUploadFinish(t *testing.T) {
	r := start(t, setup{grace: time.Minute})
	r.do("HEAD", "/", nil).is(200) // leaves an idle connection, which must not hold things up
	w := r.dial().beginUpload(photo, lengthLine(photo)).send("%s", photo[:100])
	r.awaitTempFile()
	go r.stop()
	testkit.Eventually(t, "new connections are refused", func() bool {
		c, err := net.Dial("tcp", r.listening)
		return err != nil || c.Close() != nil
	})
	w.send("%s", photo[100:]).reply().is(201)
	r.stop()
	r.holdsFiles(1)
}

func TestShutdownCutsWhatOutlastsTheGrace(t *testing.T) {
	r := start(t, setup{grace: 10 * time.Millisecond, upstream: origin.Pause(1000, nil, origin.Serve(large))})
	r.dial().beginUpload(photo, lengthLine(photo)).send("%s", photo[:100])
	r.awaitTempFile()
	waiting := r.open("GET", "/"+hexOf(large), nil)
	defer waiting.Body.Close()
	r.stop()
	if _, err := io.ReadAll(waiting.Body); err == nil {
		t.Error("the cut download looks whole")
	}
	r.holdsFiles(1) // the fetch's temp file, which goes when the fetcher closes
}

// awkwardListener lacks descriptors at first, and then gives connections that are not plain TCP.
type awkwardListener struct {
	net.Listener
	acceptErrors atomic.Int32
}

func (l *awkwardListener) Accept() (net.Conn, error) {
	if l.acceptErrors.Add(-1) >= 0 {
		return nil, syscall.EMFILE
	}
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return struct{ net.Conn }{c}, nil
}

func TestFilesAreCopiedOnlyWhereTheyCannotGoBySendfile(t *testing.T) {
	onlyOnce(t)
	for _, awkward := range []bool{false, true} {
		var copied atomic.Bool
		r := start(t, setup{
			listener: func(l net.Listener) net.Listener {
				if !awkward {
					return l
				}
				wrapped := &awkwardListener{Listener: l}
				wrapped.acceptErrors.Store(2)
				return wrapped
			},
			adjust: func(s *Server) {
				s.copyBuffers.New = func() any {
					copied.Store(true)
					return new([httpconn.CopyBufferSize]byte)
				}
			},
		})
		r.upload(alice, large).is(201)
		for range 3 {
			r.get(large, "Range", "bytes=1000-1000999").is(206).carries(large[1000:1_001_000])
			r.get(large).is(200).carries(large)
		}
		if want := awkward || runtime.GOOS != "linux"; copied.Load() != want {
			t.Errorf("copied is %t, want %t", !want, want)
		}
	}
}

func TestOpenFilesGiveTheirDescriptorsBackToConnections(t *testing.T) {
	onlyOnce(t)
	const blobs = 30
	r := start(t, setup{server: Options{MaxConnections: 2 * httpconn.ReservationStep}})
	for i := range blobs {
		data := fmt.Append(nil, i)
		r.upload(alice, data).is(201)
		r.get(data).is(200)
		r.get(data).is(200)
	}
	if open := r.store.Stats().OpenFiles; open != blobs {
		t.Fatalf("%d files are open", open)
	}
	for range httpconn.ReservationStep {
		r.dial().send("GET / HTTP/1.1\r\nHost: x\r\n\r\n").reply().is(200)
	}
	if open := r.store.Stats().OpenFiles; open > 16 {
		t.Errorf("%d files are still open", open)
	}
}
