package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// requireToken answers 401 to a request with no token for the verb.
func requireToken(verb string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if tagOf(r.Header.Get("Authorization"), "t") != verb {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		next(w, r)
	}
}

func TestWrongBytesLeaveNoFileAndReachNoPipe(t *testing.T) {
	t.Parallel()
	u, hash, old := newUser(t, "DRUPE_SERVER="+origin.Start(t, origin.Lie(video)).URL), testkit.Hex(video), []byte("old")
	for _, output := range []string{"", "new", u.write("old", old), "-"} {
		said := u.run(mismatch, "get", hash, "--output="+output)
		same(t, said.stdout, "")
		mustMention(t, said.stderr, "hash mismatch", "Nothing was saved")
	}
	u.has(map[string][]byte{"old": old})
	same(t, len(namesIn(t, u.home)), 0)
}

func TestGetReplacesOnlyAFileThatItWasGiven(t *testing.T) {
	t.Parallel()
	u, hash := newUser(t, "DRUPE_SERVER="+origin.Start(t, origin.Hold(photo, nil)).URL), testkit.Hex(photo)
	name := u.write(hash+".jpg", []byte("mine"))
	mustMention(t, u.run(failed, "get", name).stderr, "there already", "-o")
	u.has(map[string][]byte{name: []byte("mine")})
	u.run(done, "get", name, "-o", name)
	u.run(done, "get", name)
	u.run(done, "get", "blossom:"+hash+"./../../x")
	u.run(done, "get", testkit.Hex(nil), "-o", "empty")
	mustMention(t, u.run(failed, "get", name, "-o", "absent/").stderr, "cannot save in")
	u.has(map[string][]byte{name: photo, hash + ".bin": photo, "empty": nil})

	folder := t.TempDir()
	same(t, u.run(done, "get", name, "-o", folder).stdout, filepath.Join(folder, name)+"\n")
	_, err := os.Stat(filepath.Join(folder, name))
	must(t, err)
}

func TestCutDownloadGoesOnByRange(t *testing.T) {
	t.Parallel()
	data := testkit.Bytes("ranges", 2500)
	whole, cut := origin.Serve(data), origin.Cut(1000, origin.Serve(data))
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		asked   []string
	}{
		"ranges":        {cut, []string{"GET", "GET bytes=1000-", "GET bytes=2000-"}},
		"range ignored": {origin.InTurn(cut, origin.IgnoreRange(whole)), []string{"GET", "GET bytes=1000-"}},
		"another range": {origin.InTurn(cut, origin.Status(206, "Content-Range", "bytes 5-9/2500"), whole), []string{"GET", "GET bytes=1000-", "GET"}},
		"busy":          {origin.InTurn(cut, origin.Status(503), whole), []string{"GET", "GET bytes=1000-", "GET bytes=1000-"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := origin.Start(t, c.handler)
			same(t, newUser(t).run(done, "get", server.URL+"/"+testkit.Hex(data), "-o", "-").stdout, string(data))
			server.WasAsked(t, c.asked...)
		})
	}
}

func TestURITriesHintsThenAuthorsThenTheServer(t *testing.T) {
	t.Parallel()
	liar, empty, mine := origin.Start(t, origin.Lie(photo)), origin.Start(t, http.NotFound), origin.Start(t, origin.Hold(photo))
	listed := origin.Start(t, origin.InTurn(origin.Hold(photo), http.NotFound))
	relays := relay.Start(t, nil, relay.Servers(alice, time.Now(), listed.URL))
	u := newUser(t, "DRUPE_SERVER="+mine.URL, "NOSTR_RELAYS="+relays.URL)
	uri := func(hints string) string {
		return fmt.Sprintf("blossom:%s.jpg?%s&as=%s&sz=%d", testkit.Hex(photo), hints, alice.Hex(), len(photo))
	}
	from := func(said outcome) any { return objectIn(t, said.stdout)["server"] }

	same(t, from(u.run(done, "get", "--json", uri("xs="+empty.URL+"&xs="+mine.Host()))), any(mine.URL))
	same(t, relays.Connections(), 0)
	said := u.run(done, "get", "--json", uri("xs="+liar.URL))
	same(t, from(said), any(listed.URL))
	mustMention(t, said.stderr, liar.URL, "hash mismatch")
	same(t, from(u.run(done, "get", "--json", uri("xs="+empty.URL))), any(mine.URL))
	same(t, mine.Requests()[1].URL.Path, "/"+testkit.Hex(photo)+".jpg")
	same(t, mine.Requests()[1].URL.Query().Get("xs"), empty.URL)
	u.has(map[string][]byte{testkit.Hex(photo) + ".jpg": photo})

	u = u.with("NOSTR_RELAYS=off", "DRUPE_SERVER="+empty.URL)
	mustMention(t, u.run(mismatch, "get", uri("xs="+liar.URL)).stderr, liar.URL, empty.URL)
	u.run(notFound, "get", uri("xs=http://127.0.0.1:0"))
}

func TestEndlessOrPackedBodyIsNotTakenForTheBlob(t *testing.T) {
	t.Parallel()
	endless := origin.Start(t, func(w http.ResponseWriter, _ *http.Request) {
		for err := error(nil); err == nil; {
			_, err = w.Write(video)
		}
	})
	u := newUser(t, "DRUPE_SERVER="+endless.URL)
	mustMention(t, u.run(mismatch, "get", "blossom:"+testkit.Hex(photo)+".jpg?sz=100").stderr, "more than the blob's 100 bytes")
	packing := origin.Start(t, origin.Compress(photo))
	mustMention(t, u.run(mismatch, "get", packing.URL+"/"+testkit.Hex(photo)).stderr, "compressed")
	u.has(nil)

	// A stored archive that its server calls an encoding is the blob as it is.
	labelling := origin.Start(t, origin.With(origin.Serve(photo), "Content-Encoding", "gzip"))
	same(t, u.run(done, "get", labelling.URL+"/"+testkit.Hex(photo), "-o", "-").stdout, string(photo))
}

func TestGetSignsOnlyForTheServerThatAsks(t *testing.T) {
	t.Parallel()
	cdn := origin.Start(t, origin.Hold(photo))
	server := origin.Start(t, requireToken("get", origin.RedirectTo(cdn.URL)))
	u, path := newUser(t), "/"+testkit.Hex(photo)
	u.run(refused, "get", origin.Start(t, origin.RedirectTo(server.URL)).URL+path)
	same(t, len(namesIn(t, u.home)), 0)

	mustMention(t, u.run(done, "get", server.URL+path).stderr, "made a new key")
	same(t, cdn.Requests()[0].Header.Get("Authorization"), "")
}
