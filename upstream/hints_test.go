package upstream

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestHintSpellings(t *testing.T) {
	r := start(t, setup{Options: Options{Servers: []*url.URL{parseURL(t, "http://me:secret@own.example/blobs")}}})
	name := testkit.Hex(small) + ".jpg"
	for hint, want := range map[string]string{
		"cdn.example.com":                        "https://cdn.example.com/",
		" cdn.example.com:8443/ ":                "https://cdn.example.com:8443/",
		"//cdn.example.com":                      "https://cdn.example.com/",
		"HTTP://cdn.example.com/":                "http://cdn.example.com/",
		"https://cdn.example.com/i":              "https://cdn.example.com/i/",
		"cdn.example.com/a b/../i//?w=1#top":     "https://cdn.example.com/i/",
		"https://cdn.example.com/i/" + name:      "https://cdn.example.com/i/",
		"[2001:DB8::1]:3000":                     "https://[2001:DB8::1]:3000/",
		"own.example/blobs":                      "http://me:secret@own.example/blobs/",
		"http://OWN.example:80/blobs/":           "http://me:secret@own.example/blobs/",
		"http://own.example/other":               "http://own.example/other/",
		"":                                       "",
		"ftp://cdn.example.com":                  "",
		"https://user:pass@cdn.example.com":      "",
		"https:///path":                          "",
		"cdn example.com":                        "",
		"cdn.example.com\r\nX: y":                "",
		"[fe80::1%25eth0]":                       "",
		strings.Repeat("a", 600) + ".example.io": "",
	} {
		from, ok := r.hintSource(&plan{hash: hashOf(small), name: name}, hint)
		if ok != (want != "") || ok && (from.url.String() != want+name || (from.pool == r.trusted) != strings.Contains(want, "secret")) {
			t.Errorf("%q gives %v, want %q", hint, from.url, want)
		}
	}
}

func FuzzParseHint(f *testing.F) {
	f.Add("cdn.example.com/i")
	f.Add("http://[::1]:80/%2e%2e/?a#b")
	f.Fuzz(func(t *testing.T, hint string) {
		parsed, ok := parseHint(hint, cache.Hash{})
		if !ok {
			return
		}
		server := parsed.server
		u, err := url.Parse(server.JoinPath("name").String())
		if err != nil || u.Host != server.Host || u.User != nil || u.RawQuery != "" || !strings.HasSuffix(u.Path, "/name") {
			t.Errorf("%q gives %v, %v", hint, u, err)
		}
	})
}

func TestBareHostFallsBackToHTTP(t *testing.T) {
	server := origin.Start(t, origin.Hold(small))
	r := start(t, setup{})
	r.misses(Request{Hash: hashOf(small), Hints: []string{"https://" + server.Host()}}, "a source failed")
	r.readsWhole(r.fetch(Request{Hash: hashOf(small), Hints: []string{server.Host()}}), small)
}

type serverLists struct {
	servers map[[32]byte][]string
	lookUps atomic.Int32
}

func (l *serverLists) Servers(ctx context.Context, author [32]byte) []string {
	l.lookUps.Add(1)
	servers, known := l.servers[author]
	if !known {
		<-ctx.Done()
	}
	return servers
}

func TestSourcesAreAskedInOrder(t *testing.T) {
	order := make(chan string, 32)
	named := func(name string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			order <- name
			origin.Hold(map[string][]byte{"bob's": large, "second": small}[name])(w, r)
		}
	}
	first, second := origin.Start(t, named("first")), origin.Start(t, named("second"))
	lists := &serverLists{servers: map[[32]byte][]string{
		{1}: {"no url", first.URL, origin.Start(t, named("alice's")).URL}, {2}: {origin.Start(t, named("bob's")).URL + "/"},
	}}
	r := start(t, setup{Options: Options{ServerLists: lists}, servers: handlers{named("operator's")}})
	for _, c := range []struct {
		data    []byte
		want    []string
		lookUps int32
	}{{small, []string{"first", "second"}, 0}, {large, []string{"first", "second", "operator's", "alice's", "bob's"}, 2}} {
		request := requestFor(c.data, first, second, first)
		request.Authors = [][32]byte{{1}, {1}, {2}}
		r.readsWhole(r.fetch(request), c.data)
		var got []string
		for len(order) > 0 {
			got = append(got, <-order)
		}
		if !slices.Equal(got, c.want) || lists.lookUps.Load() != c.lookUps {
			t.Errorf("asked %q after %d look-ups", got, lists.lookUps.Load())
		}
	}
}

func TestSlowLookUpDoesNotHoldUpTheNextAuthor(t *testing.T) {
	lists := &serverLists{servers: map[[32]byte][]string{{2}: {origin.Start(t, origin.Hold(small)).URL}}}
	r := start(t, setup{Options: Options{ServerLists: lists}, hedge: brief})
	r.readsWhole(r.fetch(Request{Hash: hashOf(small), Authors: [][32]byte{{1}, {2}}}), small)
}

func TestSixteenSourcesAtMostAndTheOperatorsAmongThem(t *testing.T) {
	hinted := origin.Start(t, http.NotFound)
	request := Request{Hash: hashOf(small), Authors: [][32]byte{{1}}}
	for i := range 40 {
		request.Hints = append(request.Hints, fmt.Sprintf("%s/%d", hinted.URL, i))
	}
	lists := &serverLists{servers: map[[32]byte][]string{{1}: request.Hints[20:]}}
	r := start(t, setup{Options: Options{ServerLists: lists}, servers: handlers{http.NotFound}})
	r.misses(request, "no upstream")
	if r.servers[0].WasAsked(t, "GET"); len(hinted.Asked()) != MaxSources-1 {
		t.Errorf("%d hints were followed", len(hinted.Asked()))
	}
}

func TestBadHintReachesNoOtherClient(t *testing.T) {
	wrong := testkit.Bytes("wrong", len(large))
	for name, bad := range map[string]http.HandlerFunc{
		"hangs": origin.Hang, "lies slowly": origin.Pause(2*mib, nil, origin.Serve(wrong)), "drips": origin.Drip(0, origin.Serve(wrong[:mib])),
	} {
		for _, victim := range []string{"no hint", "a good hint"} {
			t.Run(name+"/"+victim, func(t *testing.T) {
				r := start(t, setup{servers: handlers{origin.Serve(large)}})
				hint := origin.Start(t, bad)
				spoiler := r.fetchLater(requestFor(large, hint), large)
				awaitRequests(t, hint, 1)
				if victim == "no hint" {
					r.gets(large)
				} else {
					r.gets(large, origin.Start(t, origin.Serve(large)), hint)
				}
				// It gets the stored blob too, unless it has taken wrong bytes.
				if err := <-spoiler; err != nil && name != "lies slowly" {
					t.Error(err)
				}
				r.keeps(large)
			})
		}
	}
}

func TestClientsWithOtherBadHintsCoalesceOnTheGoodSource(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{})
	good, bad := origin.Start(t, origin.Wait(gate, origin.Serve(large))), origin.Start(t, http.NotFound)
	var clients []<-chan error
	for i := range 20 {
		clients = append(clients, r.fetchLater(Request{Hash: hashOf(large), Hints: []string{fmt.Sprint(bad.URL, "/", i), good.URL}}, large))
	}
	awaitRequests(t, bad, 20)
	r.awaitUsers(large, 20)
	close(gate)
	for _, done := range clients {
		must(t, <-done)
	}
	good.WasAsked(t, "GET")
}

func TestCoalescedDownloadIsNotResumedFromOneClientsHint(t *testing.T) {
	gate := make(chan struct{})
	dying := origin.InTurn(origin.Pause(100, gate, origin.Cut(mib, origin.Serve(large))), origin.Status(500))
	r := start(t, setup{servers: handlers{dying, origin.Serve(large)}})
	hint := origin.Start(t, origin.InTurn(origin.Status(500), origin.Lie(large)))
	r.fetch(requestFor(large, hint))
	victim := r.fetch(requestFor(large))
	close(gate)
	r.readsWhole(victim, large)
	hint.WasAsked(t, "GET")
}

func TestDownloadThatTurnedToAHintIsNotJoinedByOthers(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Pause(100, gate, origin.Cut(1000, origin.Serve(large))), origin.Serve(large))}})
	hint := origin.Start(t, origin.InTurn(origin.Status(500), origin.Pause(1000, nil, origin.Serve(make([]byte, len(large))))))
	r.fetch(requestFor(large, hint))
	close(gate)
	awaitRequests(t, hint, 2)
	r.gets(large)
}

func TestClientKeepsItsOwnFallbackWhenItJoinsADownload(t *testing.T) {
	for _, failure := range []string{"cut", "stall"} {
		t.Run(failure, func(t *testing.T) {
			gate, ready := make(chan struct{}), make(chan struct{})
			r := start(t, setup{hedge: brief})
			common := origin.Start(t, origin.InTurn(origin.Pause(mib, gate, origin.Cut(2*mib, origin.Serve(large))), origin.Status(500)))
			narrow := r.fetch(requestFor(large, common))
			wide := r.fetch(requestFor(large, common, origin.Start(t, origin.Wait(ready, origin.Serve(large)))))
			if close(ready); failure == "cut" {
				close(gate)
			}
			if r.readsWhole(wide, large); failure == "cut" {
				if _, err := readAll(narrow); err == nil {
					t.Error("the other client was fed from a hint that it did not give")
				}
			}
		})
	}
}

func TestWrongBytesFromAHintDoNotPenalizeTheOperatorsServer(t *testing.T) {
	gate, again := make(chan struct{}), make(chan struct{})
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Serve(large), origin.Pause(100, again, origin.Serve(large)))}})
	hint := origin.Start(t, origin.InTurn(origin.Pause(100, gate, origin.Cut(1000, origin.Serve(make([]byte, len(large))))), http.NotFound))
	stream := r.fetch(requestFor(large, hint))
	close(gate)
	r.isCut(stream, len(large), cache.ErrMismatch)
	stream = r.fetch(requestFor(large)) // which would wait for the gate if it had to be verified first
	close(again)
	r.readsWhole(stream, large)
}

func TestOneClientsExtensionOrLoopHeaderHidesNothingFromAnother(t *testing.T) {
	for _, odd := range []Request{{Extension: "odd"}, {Via: "forged"}} {
		gate := make(chan struct{})
		r := start(t, setup{servers: handlers{origin.Wait(gate, func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "odd") || strings.Contains(r.Header.Get("CDN-Loop"), "forged") {
				http.NotFound(w, r)
			} else {
				origin.Serve(small)(w, r)
			}
		})}})
		odd.Hash = hashOf(small)
		r.fetchLater(odd, small)
		r.awaitUsers(small, 1)
		plain := r.fetchLater(requestFor(small), small)
		r.awaitUsers(small, 2)
		close(gate)
		must(t, <-plain)
	}
}

func TestSizeHintConcernsItsRequestAlone(t *testing.T) {
	sized := func(size int) Request { return Request{Hash: hashOf(large), Size: int64(size)} }
	t.Run("passes over a source with another size", func(t *testing.T) {
		r := start(t, setup{servers: handlers{origin.Pause(100, nil, origin.Serve(large[:2*mib])), origin.Serve(large)}, hedge: brief})
		r.readsWhole(r.fetch(sized(len(large))), large)
	})
	t.Run("only waits for the hash when it is wrong", func(t *testing.T) {
		gate := make(chan struct{})
		r := start(t, setup{servers: handlers{origin.Pause(100, gate, origin.Serve(large))}})
		mistaken := r.fetchLater(sized(5), large)
		r.awaitUsers(large, 1)
		stream := r.fetch(requestFor(large))
		close(gate)
		r.readsWhole(stream, large)
		must(t, <-mistaken)
		r.servers[0].WasAsked(t, "GET")
	})
	t.Run("stands in for a missing length", func(t *testing.T) {
		gate := make(chan struct{})
		r := start(t, setup{servers: handlers{origin.OmitLength(origin.Pause(2*mib, gate, origin.Serve(large)))}})
		right, short, none := r.fetch(sized(len(large))), r.fetch(sized(2*mib+5)), r.fetch(requestFor(large))
		for stream, want := range map[*Stream]int64{right: int64(len(large)), none: -1} {
			if info, _ := stream.Info(); info.Size != want {
				t.Errorf("the size is %d, want %d", info.Size, want)
			}
		}
		close(gate)
		r.isCut(short, 2*mib+5, errOtherSize)
		r.readsWhole(right, large)
		r.readsWhole(none, large)
	})
}
