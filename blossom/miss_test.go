package blossom

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/drupe-cache/drupe/internal/testkit"
)

var large = testkit.Bytes("large", 3<<20)

// pausing is an upstream that sends some of data, and the rest once gate is closed.
func pausing(data []byte, first int, withLength bool, gate <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if withLength {
			w.Header().Set("Content-Length", strconv.Itoa(len(data)))
		}
		_, _ = w.Write(data[:first])
		w.(http.Flusher).Flush()
		select {
		case <-gate:
			_, _ = w.Write(data[first:])
		case <-r.Context().Done():
		}
	}
}

func openGate() <-chan struct{} {
	gate := make(chan struct{})
	close(gate)
	return gate
}

func TestMissIsFetchedOnceAndKept(t *testing.T) {
	var gets atomic.Int32
	r := start(t, setup{upstream: func(w http.ResponseWriter, r *http.Request) {
		for _, name := range []string{"Authorization", "Cookie", "If-None-Match", "Range"} {
			if r.Header.Get(name) != "" {
				t.Errorf("%s went upstream", name)
			}
		}
		if !strings.HasPrefix(r.URL.Path, "/"+hexOf(photo)) {
			http.NotFound(w, r)
			return
		}
		if r.Method == http.MethodGet {
			gets.Add(1)
		}
		w.Header().Set("Content-Length", strconv.Itoa(len(photo)))
		_, _ = w.Write(photo)
	}})
	r.do("HEAD", "/"+hexOf(photo), nil).is(200).header("Content-Type", "image/jpeg").header("Content-Length", strconv.Itoa(len(photo)))
	r.holdsFiles(0)
	r.get(photo, "Authorization", "Nostr x", "Cookie", "a=b", "If-None-Match", `"x"`, "Range", "bytes=2-5").is(206).carries(photo[2:6]).
		header("Cache-Control", "public, max-age=31536000, immutable")
	r.get(photo).is(200).carries(photo)
	if gets.Load() != 1 {
		t.Errorf("the upstream got %d GETs", gets.Load())
	}
	r.delete(alice, photo).is(403)
	r.get(video).refused(404, "no upstream")
	r.do("HEAD", "/"+hexOf(video), nil).is(404)
	r.holdsFiles(1)
}

func TestMissIsSentAsItArrives(t *testing.T) {
	for withLength, first := range map[bool]int{true: 1000, false: 1<<20 + 1000} {
		gate := make(chan struct{})
		r := start(t, setup{upstream: pausing(large, first, withLength, gate)})
		response := r.open("GET", "/"+hexOf(large), nil)
		early := make([]byte, first-1)
		_, err := io.ReadFull(response.Body, early)
		must(t, err)
		close(gate)
		if rest := r.finish(response).is(200).header("Cache-Control", "no-store").body; !bytes.Equal(append(early, rest...), large) {
			t.Error("the bytes differ")
		}
		r.holdsFiles(1)
	}
}

func TestWrongBytesNeverMakeAWholeResponse(t *testing.T) {
	wrong := append(bytes.Clone(large[:len(large)-1]), ^large[len(large)-1])
	for _, c := range []struct {
		withLength bool
		headers    []string
	}{{true, nil}, {true, []string{"Range", "bytes=0-"}}, {false, nil}} {
		gate := make(chan struct{})
		r := start(t, setup{upstream: pausing(wrong, 2<<20, c.withLength, gate)})
		response := r.open("GET", "/"+hexOf(large), nil, c.headers...)
		close(gate)
		if got, err := io.ReadAll(response.Body); err == nil || len(got) >= len(large) {
			t.Errorf("%+v: read %d bytes, then %v", c, len(got), err)
		}
		must(t, response.Body.Close())
		testkit.Eventually(t, "nothing is kept", func() bool { return len(testkit.Files(t, r.dir)) == 0 })
	}
}

func TestRangeAndOldHTTPWaitForAnUnknownLength(t *testing.T) {
	r := start(t, setup{upstream: pausing(large, 2<<20, false, openGate())})
	r.get(large, "Range", "bytes=-10").is(206).carries(large[len(large)-10:])

	r = start(t, setup{upstream: pausing(large, 2<<20, false, openGate())})
	r.dial().send("GET /%s HTTP/1.0\r\nHost: x\r\n\r\n", hexOf(large)).reply().is(200).header("Content-Length", strconv.Itoa(len(large))).carries(large)
	if got := r.dial().send("GET /%s HTTP/1.0\r\nHost: x\r\n\r\n", hexOf(photo)).reply(); got.StatusCode < 400 {
		t.Errorf("wrong bytes came with status %d", got.StatusCode)
	}
}

func TestServerThatIsItsOwnUpstreamAnswersAtOnce(t *testing.T) {
	var self atomic.Pointer[url.URL]
	var asked atomic.Int32
	r := start(t, setup{upstream: func(w http.ResponseWriter, r *http.Request) {
		if asked.Add(1) > 2 || !strings.HasPrefix(r.Header.Get("CDN-Loop"), "edge.example, drupe-") {
			t.Errorf("request %d came by way of %q", asked.Load(), r.Header.Get("CDN-Loop"))
			return
		}
		httputil.NewSingleHostReverseProxy(self.Load()).ServeHTTP(w, r)
	}})
	self.Store(parseURL(t, "http://"+r.address))
	for _, method := range []string{"HEAD", "GET"} {
		r.do(method, "/"+hexOf(photo), nil, "CDN-Loop", "edge.example").is(404).header("X-Reason", "blob not found, and no upstream server has it")
	}
}

func TestMissOverTheCapRedirects(t *testing.T) {
	r := start(t, setup{upstream: pausing(large, 0, true, openGate()), fetchCap: 1 << 20})
	name := "/" + hexOf(large) + ".mp4"
	if location := r.do("GET", name, nil).is(307).header("Cache-Control", "no-store").Header.Get("Location"); !strings.HasSuffix(location, name) {
		t.Errorf("sent to %q", location)
	}
	r.holdsFiles(0)
}
