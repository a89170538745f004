package blossom

import (
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream"
)

var noPrivateNets = upstream.Options{AllowNets: []netip.Prefix{}}

func TestHintsAsClientsSpellThem(t *testing.T) {
	r := start(t, setup{server: Options{Hints: Public}})
	empty := origin.Start(t, http.NotFound)
	for client, c := range map[string]struct{ query, folder string }{
		"Almond":            {"origin=URL", ""},
		"Amethyst":          {"xs=URL/i&as=" + alice.Hex() + "&sz=2000", "/i"},
		"Amethyst, encoded": {"xs=ENCODED%2Fi%2F", "/i"},
		"Jumble":            {"xs=ENCODED&as=" + alice.Hex(), ""},
		"nostube":           {"xs=" + empty.Host() + "&xs=HOST&as=" + alice.Npub(), ""},
		"the blob's URL":    {"xs=URL/a/NAME", "/a"},
		"partly malformed":  {"xs=&xs=ftp://x&as=nobody&sz=big&xs=URL", ""},
	} {
		t.Run(client, func(t *testing.T) {
			data := testkit.Bytes(client, 2000)
			server, name := origin.Start(t, origin.Hold(data)), hexOf(data)+".bin"
			query := strings.NewReplacer("URL", server.URL, "ENCODED", url.QueryEscape(server.URL), "HOST", server.Host(), "NAME", name).Replace(c.query)
			r.do("HEAD", "/"+name+"?"+query, nil).is(200).header("Content-Length", "2000").header("Accept-Ranges", "bytes")
			r.do("GET", "/"+name+"?"+query, nil).is(200).carries(data)
			r.get(data).is(200).carries(data)
			if server.WasAsked(t, "HEAD", "GET"); server.Requests()[1].URL.String() != c.folder+"/"+name {
				t.Errorf("the server was asked for %s", server.Requests()[1].URL)
			}
		})
	}
}

func TestHintThatIsTheBlobsURLKeepsItsExtension(t *testing.T) {
	server, at := origin.Start(t, origin.Hold(photo)), "/i/"+hexOf(photo)+".jpg"
	start(t, setup{server: Options{Hints: Public}}).do("GET", "/"+hexOf(photo)+".bin?xs="+server.URL+at, nil).is(200)
	if asked := server.Requests()[0].URL.Path; asked != at {
		t.Errorf("the server was asked for %s", asked)
	}
}

func TestHintsThatAreNotFollowedSayWhy(t *testing.T) {
	server := origin.Start(t, origin.Hold(photo))
	hinted := "/" + hexOf(photo) + "?xs=" + server.URL
	start(t, setup{}).do("GET", hinted, nil).refused(404, "does not follow hints")
	r := start(t, setup{server: Options{Hints: Public}, fetch: noPrivateNets})
	r.do("GET", hinted, nil).refused(404, "address is not public")
	r.do("GET", "/"+hexOf(photo)+"?xs=ftp://x", nil).refused(404, "no hint is")
	server.WasAsked(t)
}

func TestSizeHintStandsInForAMissingLength(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{upstream: pausing(large, 2<<20, false, gate)})
	size := strconv.Itoa(len(large))
	response := r.open("GET", "/"+hexOf(large)+"?sz="+size, nil)
	close(gate)
	r.finish(response).is(200).header("Content-Length", size).carries(large)
}

func TestOneClientsSlowHintsLeaveAHostToOthers(t *testing.T) {
	r := start(t, setup{server: Options{Hints: Public, TrustedProxies: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}}})
	gate, blobs := make(chan struct{}), [][]byte{}
	for i := range 300 {
		blobs = append(blobs, testkit.Bytes(strconv.Itoa(i), 100))
	}
	slow := origin.Wait(gate, origin.Hold(blobs...))
	server := origin.Start(t, func(w http.ResponseWriter, request *http.Request) {
		if strings.Contains(request.URL.Path, hexOf(photo)) {
			origin.Serve(photo)(w, request)
		} else {
			slow(w, request)
		}
	})
	var waiting []*wire
	for i, data := range blobs {
		waiting = append(waiting, r.dial().send("GET %s HTTP/1.1\r\nHost: x\r\nX-Forwarded-For: 2001:db8::%d\r\n\r\n", hintedPath(data, server), i))
	}
	testkit.Eventually(t, "the client has half of the host's slots", func() bool { return len(server.Asked()) >= 129 })
	r.do("GET", hintedPath(photo, server), nil, "X-Forwarded-For", "2001:db8:1::1").is(200).carries(photo)
	if asked := len(server.Asked()); asked != 130 {
		t.Errorf("the host got %d requests", asked)
	}
	close(gate)
	for i, w := range waiting {
		w.reply().is(200).carries(blobs[i])
	}
}
