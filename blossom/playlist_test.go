package blossom

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream"
)

var publicHints = Options{Hints: Public}

func playlistOf(segments ...[]byte) []byte {
	text := []byte("#EXTM3U\n")
	for _, data := range segments {
		text = fmt.Appendf(text, "#EXTINF:2,\n%s.ts\n", hexOf(data))
	}
	return text
}

func hintedPath(data []byte, server *origin.Server) string {
	return "/" + hexOf(data) + "?xs=" + server.URL
}

func TestPlaylistsHintCountsForWhatItNames(t *testing.T) {
	// The padding puts the playlists in the hot tier, in a file, and past what is verified at once.
	for _, padding := range []int{0, 100 << 10, 2 << 20} {
		variant := fmt.Appendf(nil, "\ufeff#EXTM3U\r\n#%s\r\n#EXT-X-MAP:URI=\"%s.mp4\"\r\n%s.ts\r\n", strings.Repeat("x", padding), hexOf(video), hexOf(photo))
		master := fmt.Appendf(nil, "\ufeff#EXTM3U\r\n#%s\r\n#EXT-X-STREAM-INF:BANDWIDTH=1\r\n\r\n%s.m3u8\r\n", strings.Repeat("x", padding), hexOf(variant))
		server := origin.Start(t, origin.With(origin.Hold(master, variant, video, photo), "Content-Type", "image/png"))
		path := hintedPath(master, server)
		for name, ask := range map[string]func(*rig){
			"a miss":            func(r *rig) { r.do("GET", path, nil).is(200).carries(master) },
			"a miss by its URL": func(r *rig) { r.do("GET", path+"/"+hexOf(master)+".m3u8", nil, "Range", "bytes=0-").is(206) },
			"a hit": func(r *rig) {
				r.upload(alice, master, "Content-Type", "image/png").is(201)
				r.do("HEAD", path, nil).is(200)
			},
			"a hit on the fast path, with its variant": func(r *rig) {
				r.upload(alice, master).is(201)
				r.upload(alice, variant).is(201)
				for range 5 {
					r.get(master).is(200)
				}
				r.do("GET", path, nil).is(200).carries(master)
			},
		} {
			t.Run(fmt.Sprint(name, " ", padding), func(t *testing.T) {
				r := start(t, setup{server: publicHints})
				r.get(photo).is(404)
				ask(r)
				r.get(variant).is(200).carries(variant)
				r.get(photo).is(200).carries(photo)
				r.do("HEAD", "/"+hexOf(video), nil).is(200).header("Content-Length", strconv.Itoa(len(video)))
				r.get(large).is(404)
			})
		}
	}
}

func TestBrowserMustRevalidateAHintedPlaylist(t *testing.T) {
	list := playlistOf(photo)
	server := origin.Start(t, origin.Hold(list, photo))
	path, immutable := hintedPath(list, server), "public, max-age=31536000, immutable"
	r := start(t, setup{server: publicHints})
	for range 3 { // a miss, a hit, and a hit that the fast path sees
		r.do("GET", path, nil).is(200).header("Cache-Control", "no-cache")
	}
	r.do("GET", "/"+hexOf(list)+"?other=1", nil).is(200).header("Cache-Control", immutable)
	r.do("GET", hintedPath(photo, server), nil).is(200).header("Cache-Control", immutable)

	restarted := start(t, setup{server: publicHints})
	restarted.upload(alice, list).is(201)
	restarted.get(photo).is(404)
	restarted.do("GET", path, nil, "If-None-Match", `"`+hexOf(list)+`"`).is(304).header("Cache-Control", "no-cache")
	restarted.get(photo).is(200).carries(photo)
}

func TestReplayKeepsTheLastOfManyHints(t *testing.T) {
	list, empty := playlistOf(photo), origin.Start(t, origin.Status(404))
	path := "/" + hexOf(list) + "?"
	for i := range 7 {
		path += fmt.Sprintf("xs=%s/%d&", empty.URL, i)
	}
	path += "xs=" + origin.Start(t, origin.Hold(list, photo)).URL
	r := start(t, setup{server: publicHints})
	r.do("GET", path, nil).is(200)
	r.do("GET", path, nil).is(200)
	r.get(photo).is(200).carries(photo)
}

func TestRememberedSourceGivesNothingUnverified(t *testing.T) {
	list := playlistOf(large)
	for name, s := range map[string]setup{
		"proxy":              {},
		"redirect":           {fetch: upstream.Options{Mode: upstream.RedirectOnly}},
		"redirect and cache": {fetch: upstream.Options{Mode: upstream.RedirectAndCache}},
		"too large":          {fetch: upstream.Options{MaxBytes: 2 << 20}},
		"no temp space":      {fetch: upstream.Options{MaxTempBytes: 2 << 20}},
	} {
		for _, request := range [][]string{{"GET"}, {"HEAD"}, {"GET", "Range", "bytes=2500000-2500009"}} {
			t.Run(fmt.Sprint(name, request), func(t *testing.T) {
				s.server = publicHints
				r, liar := start(t, s), origin.Start(t, origin.Lie(large))
				r.upload(alice, list).is(201)
				r.do("GET", hintedPath(list, liar), nil).is(200)
				r.do(request[0], "/"+hexOf(large), nil, request[1:]...).refused(404, "a source failed")
				liar.WasAsked(t, "GET")
			})
		}
	}
}

func TestRememberedSourceIsNotUsedToResume(t *testing.T) {
	r := start(t, setup{server: publicHints, upstream: origin.InTurn(origin.Cut(100, origin.Serve(large)), origin.Status(500))})
	list, liar := playlistOf(large), origin.Start(t, origin.Serve(testkit.Bytes("wrong", len(large))))
	r.upload(alice, list).is(201)
	r.do("GET", hintedPath(list, liar), nil).is(200)
	response := r.open("GET", "/"+hexOf(large), nil)
	defer response.Body.Close()
	if got, err := io.ReadAll(response.Body); response.StatusCode == 200 && (err == nil || !bytes.HasPrefix(large, got)) {
		t.Errorf("read %d bytes, and then %v", len(got), err)
	}
}

func TestLiarsPlaylistDoesNotSpoilAnHonestOne(t *testing.T) {
	honestList, hostileList := playlistOf(large), playlistOf(large, photo)
	for name, lie := range map[string]http.HandlerFunc{
		"wrong bytes": origin.Lie(large), "too large": origin.Serve(make([]byte, 5<<20)), "stalls": origin.Pause(2<<20, nil, origin.Lie(large)),
		"slow": func(w http.ResponseWriter, r *http.Request) {
			for ; r.Context().Err() == nil; time.Sleep(100 * time.Millisecond) {
				_, _ = w.Write(large[:9<<10])
			}
		},
	} {
		for _, mode := range []upstream.Mode{upstream.Proxy, upstream.RedirectAndCache} {
			t.Run(fmt.Sprint(name, " ", mode), func(t *testing.T) {
				t.Parallel()
				r := start(t, setup{server: publicHints, fetch: upstream.Options{Mode: mode, MaxBytes: 4 << 20}})
				honest, liar := origin.Start(t, origin.Hold(large)), origin.Start(t, lie)
				r.upload(alice, honestList).is(201)
				r.upload(alice, hostileList).is(201)
				r.do("GET", hintedPath(honestList, honest), nil).is(200)
				r.do("GET", hintedPath(hostileList, liar), nil).is(200)
				r.get(large, "Range", "bytes=-10").is(206).carries(large[len(large)-10:])
				liar.WasAsked(t, "GET")
			})
		}
	}
}

func TestOnlyVerifiedPlaylistsAndAllowedHintsAreRemembered(t *testing.T) {
	list := playlistOf(photo)
	server := origin.Start(t, origin.Hold(photo))
	for _, s := range []setup{{}, {server: publicHints, fetch: noPrivateNets}} {
		r := start(t, s)
		r.upload(alice, list).is(201)
		r.do("GET", hintedPath(list, server), nil).is(200)
		r.get(photo).is(404)
	}
	r, liar := start(t, setup{server: publicHints}), origin.Start(t, origin.Lie(list))
	r.do("GET", hintedPath(list, liar), nil).is(404)
	r.get(photo).is(404)
	liar.WasAsked(t, "GET")

	events, authors := relay.Start(t, nil), origin.Start(t, origin.Hold(photo))
	events.Add(relay.Servers(alice, time.Now(), authors.URL), relay.Servers(stranger, time.Now(), server.URL))
	r = startWithRelay(t, setup{server: allByTrust}, events).awaitCrawl()
	r.upload(admin, list).is(201)
	r.do("GET", hintedPath(list, server)+"&as="+stranger.Hex(), nil).is(200)
	r.get(photo).is(404)
	r.do("GET", hintedPath(list, server)+"&as="+alice.Hex(), nil).is(200)
	r.get(photo).is(200).carries(photo)
	server.WasAsked(t)
}

func TestPlaylistThatIsNotKeptIsRememberedToo(t *testing.T) {
	segment := testkit.Bytes("segment", 1000)
	list := playlistOf(segment)
	r := start(t, setup{server: publicHints, store: cache.Options{MinFreeBytes: 1 << 62}})
	r.do("GET", hintedPath(list, origin.Start(t, origin.Hold(list, segment))), nil).is(200)
	r.get(segment).is(200).carries(segment)
}

func TestHintOnAHitOfAnotherBlobCostsNoAllocation(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{server: publicHints})
	sizes := []int{4 << 10, 100 << 10}
	if build, ok := debug.ReadBuildInfo(); ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		sizes = sizes[:1] // the race detector moves the buffer of each read from a file to the heap
	}
	for _, size := range sizes {
		data := testkit.Bytes("hit", size)
		r.upload(alice, data).is(201)
		w, answer := r.dial().warm(data), make([]byte, 8<<10)
		allocations := func(query string) float64 {
			request := fmt.Appendf(nil, "HEAD /%s%s HTTP/1.1\r\nHost: x\r\n\r\n", hexOf(data), query)
			return testing.AllocsPerRun(500, func() {
				_, err := w.Write(request)
				must(t, err)
				_, err = w.Read(answer)
				must(t, err)
			})
		}
		if plain, hinted := allocations(""), allocations("?xs=a.example"); hinted > plain {
			t.Errorf("a hit of %d bytes made %v allocations, and %v with a hint", size, plain, hinted)
		}
	}
}
