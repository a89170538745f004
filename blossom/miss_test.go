package blossom

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream"
)

var large = testkit.Bytes("large", 3<<20)

// pausing is an upstream with no ranges that sends some of data, and the rest once gate is closed.
func pausing(data []byte, first int, withLength bool, gate <-chan struct{}) http.HandlerFunc {
	handler := origin.IgnoreRange(origin.Pause(first, gate, origin.Serve(data)))
	if withLength {
		return handler
	}
	return origin.OmitLength(handler)
}

func openGate() <-chan struct{} {
	gate := make(chan struct{})
	close(gate)
	return gate
}

func serversAt(t *testing.T, addresses ...string) (options upstream.Options) {
	for _, address := range addresses {
		options.Servers = append(options.Servers, parseURL(t, "http://"+address))
	}
	return options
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
	}{{true, nil}, {true, []string{"Range", "bytes=0-"}}, {false, nil}, {false, []string{"Range", "bytes=0-"}}} {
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
	onlyOnce(t)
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
	r := start(t, setup{upstream: pausing(large, 0, true, openGate()), fetch: upstream.Options{MaxBytes: 1 << 20}})
	name := "/" + hexOf(large) + ".mp4"
	if location := r.do("GET", name, nil).is(307).header("Cache-Control", "no-store").Header.Get("Location"); !strings.HasSuffix(location, name) {
		t.Errorf("sent to %q", location)
	}
	r.holdsFiles(0)
}

func TestTwoHundredClientsCauseOneGet(t *testing.T) {
	onlyOnce(t)
	for _, data := range [][]byte{photo, large} {
		gate := make(chan struct{})
		r := start(t, setup{upstream: origin.Wait(gate, origin.Hold(data))})
		var clients sync.WaitGroup
		for i := range 200 {
			w := r.dial().send("GET /%s%s HTTP/1.1\r\nHost: x\r\n\r\n", hexOf(data), []string{"", ".bin", ".jpg"}[i%3])
			switch i % 10 {
			case 0:
				must(t, w.Close())
			case 1: // never reads
			default:
				clients.Go(func() {
					hasher := sha256.New()
					response, err := http.ReadResponse(w.reader, nil)
					if err == nil {
						_, err = io.Copy(hasher, response.Body)
						_ = response.Body.Close()
					}
					if err != nil || fmt.Sprintf("%x", hasher.Sum(nil)) != hexOf(data) {
						t.Errorf("client %d did not get the blob: %v", i, err)
					}
				})
			}
		}
		close(gate)
		clients.Wait()
		r.source.WasAsked(t, "GET")
		r.holdsFiles(1)
	}
}

func TestColdRangesAreAnsweredWhileTheFillWaits(t *testing.T) {
	size := len(large)
	for _, framed := range []func(http.HandlerFunc) http.HandlerFunc{func(h http.HandlerFunc) http.HandlerFunc { return h }, origin.OmitLength} {
		gate := make(chan struct{})
		r := start(t, setup{upstream: framed(origin.Pause(1<<20+1000, gate, origin.Serve(large)))})
		for asked, want := range map[string][2]int{"0-1": {0, 2}, "2500000-2500099": {2500000, 2500100}, "-100": {size - 100, size}, "3000000-": {3000000, size}} {
			r.get(large, "Range", "bytes="+asked).is(206).carries(large[want[0]:want[1]]).header("Cache-Control", "no-store").
				header("Content-Range", fmt.Sprintf("bytes %d-%d/%d", want[0], want[1]-1, size))
		}
		r.get(large, "Range", fmt.Sprintf("bytes=%d-", size)).is(416)
		close(gate)
		r.get(large).is(200).carries(large)
		r.get(large, "Range", "bytes=0-1").is(206).header("Cache-Control", "public, max-age=31536000, immutable")
	}
}

func TestFirstBytesNeedNeitherALengthNorRanges(t *testing.T) {
	r := start(t, setup{upstream: pausing(large, 2<<20, false, nil)})
	r.get(large, "Range", "bytes=0-1").is(206).header("Content-Range", "bytes 0-1/*").carries(large[:2])
}

func TestBlobThatCannotBeStoredIsStillSent(t *testing.T) {
	for held, store := range []cache.Options{{MinFreeBytes: 1 << 62}, {MaxFiles: 1, ProtectUploads: true}} {
		r := start(t, setup{store: store, upstream: origin.Hold(photo, large)})
		if store.ProtectUploads {
			r.upload(alice, video).is(201)
		}
		r.get(photo).is(200).carries(photo)
		r.get(large).is(200).carries(large)
		r.get(large, "Range", "bytes=2000000-").is(206).carries(large[2000000:])
		testkit.Eventually(t, "nothing is kept", func() bool { return len(testkit.Files(t, r.dir)) == held })
	}
}

func TestOneDrupeBehindAnother(t *testing.T) {
	gate := make(chan struct{})
	inner := start(t, setup{upstream: origin.Pause(1<<20, gate, origin.Hold(large, photo))})
	outer := start(t, setup{fetch: serversAt(t, inner.address)})
	outer.do("HEAD", "/"+hexOf(large), nil).is(200).header("Content-Length", strconv.Itoa(len(large)))
	outer.get(large, "Range", "bytes=-100").is(206).carries(large[len(large)-100:])
	close(gate)
	outer.get(large).is(200).carries(large)
	outer.get(photo).is(200).header("Content-Type", "image/jpeg").carries(photo)
	outer.get(video).is(404).header("Retry-After", "")
	inner.holdsFiles(2)
	outer.holdsFiles(2)
}

func TestCachesThatPointAtEachOtherAnswerAtOnce(t *testing.T) {
	first, second := listen(t), listen(t)
	pair := []*rig{
		start(t, setup{bound: first, fetch: serversAt(t, second.Addr().String())}),
		start(t, setup{bound: second, fetch: serversAt(t, first.Addr().String())}),
	}
	for i := range 30 {
		var asking []*wire
		for _, r := range pair {
			asking = append(asking, r.dial().send("GET /%064d HTTP/1.1\r\nHost: x\r\n\r\n", i))
		}
		for _, w := range asking {
			w.reply().is(404).header("Retry-After", "") // which a time-out would have set
		}
	}
	pair[0].upload(alice, photo).is(201)
	pair[1].get(photo).is(200).carries(photo)
}

func TestFailureIsNotPassedOnAsAbsence(t *testing.T) {
	inner := start(t, setup{upstream: origin.InTurn(origin.Status(500), origin.Hold(photo))})
	outer := start(t, setup{fetch: serversAt(t, inner.address)})
	outer.get(photo).refused(404, "a source failed").header("Retry-After", "10")
	outer.get(photo).is(200).carries(photo)
}

func TestRedirectModes(t *testing.T) {
	for _, mode := range []upstream.Mode{upstream.RedirectOnly, upstream.RedirectAndCache} {
		r := start(t, setup{upstream: origin.Hold(photo), fetch: upstream.Options{Mode: mode}})
		name := "/" + hexOf(photo) + ".jpg"
		r.do("HEAD", name, nil).is(200)
		r.do("GET", name, nil).is(307).header("Location", r.source.URL+name).header("Cache-Control", "no-store")
		r.get(video).is(404)
		if mode == upstream.RedirectAndCache {
			testkit.Eventually(t, "the blob is served from here", func() bool { return r.get(photo).StatusCode == 200 })
		} else {
			r.source.WasAsked(t, "HEAD", "HEAD", "HEAD")
		}
	}
}

func TestUpstreamsPage(t *testing.T) {
	broken := origin.Start(t, origin.Status(503, "Retry-After", "120"))
	fetch := serversAt(t, "me:hunter2@"+broken.Host())
	fetch.MaxBytes = 100 << 20
	r := start(t, setup{fetch: fetch, upstream: origin.Hold(photo), server: Options{Hints: Public}})
	r.do("GET", "/"+hexOf(photo)+"?xs="+origin.Start(t, http.NotFound).URL, nil).is(200)

	var page upstreamsResponse
	body := r.do("GET", "/_upstream", nil).is(200).header("Content-Type", "application/json").body
	must(t, json.Unmarshal(body, &page))
	opening := fmt.Sprintf(`{"upstream_servers":[%q,%q],"count":2,"max_download_size_mb":100,"mode":"proxy","hints":"public"`, broken.URL, r.source.URL)
	if !bytes.HasPrefix(body, []byte(opening)) || bytes.Contains(body, []byte("hunter2")) || len(page.Health) != 2 {
		t.Fatalf("got %s", body)
	}
	if bad, good := page.Health[0], page.Health[1]; bad.State != "resting" || !strings.Contains(bad.LastError, "503") || good.State != "ok" || good.Requests != 1 {
		t.Errorf("got %s", body)
	}
}

func TestRangeThatWaitedInVainIsTriedOnceMore(t *testing.T) {
	// The second request to a source with no length is the one that tries to measure it.
	once := func(measured chan struct{}, first, later http.HandlerFunc) http.HandlerFunc {
		return origin.InTurn(first, func(w http.ResponseWriter, r *http.Request) {
			close(measured)
			later(w, r)
		}, later)
	}
	t.Run("over the cap", func(t *testing.T) {
		gate := make(chan struct{})
		source := pausing(large, 3<<19, false, gate)
		start(t, setup{upstream: once(gate, source, source), fetch: upstream.Options{MaxBytes: 2 << 20}}).get(large, "Range", "bytes=-10").is(307)
	})
	t.Run("stored from another's hint", func(t *testing.T) {
		gate := make(chan struct{})
		source := pausing(large, 2<<20, false, nil)
		r := start(t, setup{upstream: once(gate, source, source), server: Options{Hints: Public}})
		other := r.open("GET", "/"+hexOf(large)+"?xs="+origin.Start(t, origin.Pause(1000, gate, origin.Serve(large))).URL, nil)
		r.get(large, "Range", "bytes=-10").is(206).carries(large[len(large)-10:])
		r.finish(other).carries(large)
	})
}

func TestWrongBytesThatOnlyPassThroughStayShortWithNoLength(t *testing.T) {
	r := start(t, setup{store: cache.Options{MinFreeBytes: 1 << 62}, upstream: origin.OmitLength(origin.Lie(large))})
	response := r.open("GET", "/"+hexOf(large), nil)
	defer response.Body.Close()
	if got, err := io.ReadAll(response.Body); err == nil || len(got) >= len(large) {
		t.Errorf("read %d of %d bytes, then %v", len(got), len(large), err)
	}
}
