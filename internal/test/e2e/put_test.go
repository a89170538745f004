package e2e

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const kb = 1 << 10

// proxyTo passes on each request that intercept does not answer.
func proxyTo(t *testing.T, server *launch.Server, intercept func(http.ResponseWriter, *http.Request) (answered bool)) *origin.Server {
	proxy := httputil.NewSingleHostReverseProxy(testkit.URL(t, server.URL))
	proxy.Transport, proxy.ErrorLog = server.Client.Transport, log.New(io.Discard, "", 0)
	return origin.Start(t, func(w http.ResponseWriter, r *http.Request) {
		if !intercept(w, r) {
			r.Header.Del("Expect")
			proxy.ServeHTTP(w, r)
		}
	})
}

func cutBody(r *http.Request) {
	_, _ = io.CopyN(io.Discard, r.Body, r.ContentLength/2)
	panic(http.ErrAbortHandler)
}

// chunksSent gives each chunk's offset and size in KB.
func chunksSent(proxy *origin.Server) string {
	var chunks []string
	for _, r := range proxy.Requests() {
		var offset int64
		if _, err := fmt.Sscan(r.Header.Get("Upload-Offset"), &offset); err == nil {
			chunks = append(chunks, fmt.Sprintf("%d+%d", offset/kb, r.ContentLength/kb))
		}
	}
	return strings.Join(chunks, " ")
}

// plainServer is a minimal Blossom server. It supports only PUT /upload, and sends its descriptor
// as another implementation might.
func plainServer(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPut || r.URL.Path != "/upload" {
		http.NotFound(w, r)
		return
	}
	data, err := io.ReadAll(r.Body)
	if token := r.Header.Get("Authorization"); err != nil || tagOf(token, "t") != "upload" || tagOf(token, "x") != testkit.Hex(data) {
		http.Error(w, "bad token", http.StatusUnauthorized)
		return
	}
	fmt.Fprintf(w, `{"url":"https://cdn.test/%s","sha256":%[1]q,"size":"%d","type":null,"created":1790000000.5}`, testkit.Hex(data), len(data))
}

func TestPutGoesOnAfterAFailureAndKeepsItsOrder(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), "MAX_UPLOAD_SIZE_MB=1")
	u, notes := aliceAt(t, server.URL), []byte("# Notes")
	command := u.command("put", u.write("big", make([]byte, 2<<20)), u.write("a.md", notes), "absent", ".", "-", u.write("empty", nil))
	command.Stdin = bytes.NewReader(video)
	said := u.finish(refused, command)
	same(t, said.stdout, fmt.Sprintf("%s/%s.md\n%[1]s/%[3]s.mp4\n%[1]s/%[4]s.bin\n", server.URL, testkit.Hex(notes), testkit.Hex(video), testkit.Hex(nil)))
	mustMention(t, said.stderr, "big: ", "413", "limit of 1 MB", "absent: ", "is a folder")
	same(t, len(server.Listed(t, alice)), 3)

	mustMention(t, u.run(done, "put", "-").stderr, "standard input was empty")

	lines := u.run(failed, "put", "--json", "--type", "text/x-diary", "absent", u.write("diary", []byte("Dear"))).lines()
	same(t, objectIn(t, lines[0])["code"], any(float64(failed)))
	same(t, [2]any{objectIn(t, lines[1])["input"], objectIn(t, lines[1])["type"]}, [2]any{"diary", "text/x-diary"})
}

func TestRefusalComesBeforeTheBodyAndNamesTheKey(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), "ALLOWED_NPUBS="+testkit.Key("bob").Npub())
	proxy := proxyTo(t, server, func(http.ResponseWriter, *http.Request) bool { return false })
	u := aliceAt(t, proxy.URL)
	reason := server.Put(alice, photo).Is(t, 403).Header.Get("X-Reason")
	mustMention(t, u.run(refused, "put", u.write("a", photo)).stderr, reason, alice.Npub(), "ALLOWED_NPUBS")
	proxy.WasAsked(t, "HEAD")
}

func TestTTLIsKeptOrWarnedOf(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), "MAX_FILE_AGE_DAYS=2", "MAX_CHUNK_SIZE_MB=128KB")
	u, before := aliceAt(t, server.URL), time.Now()
	said := u.run(done, "put", "--ttl", "1d12h", "--json", u.write("a", photo), u.write("chunked", testkit.Bytes("ttl", 300*kb)))
	same(t, said.stderr, "")
	for _, line := range said.lines() {
		seconds, _ := objectIn(t, line)["expiration"].(float64)
		if asked := time.Unix(int64(seconds), 0).Add(-36 * time.Hour); asked.Before(before) || asked.After(time.Now().Add(time.Second)) {
			t.Errorf("the blob does not last 36 hours: %s", line)
		}
	}
	mustMention(t, u.run(done, "put", "--ttl", "2w", u.write("b", video)).stderr, "shortened --ttl")
	mustMention(t, u.run(done, "put", "--ttl", "2w", "b", "--server", origin.Start(t, plainServer).URL).stderr, "did not confirm --ttl")
}

func TestChunkedUploadAgainWithNoTTLHasNoExpiry(t *testing.T) {
	alice := aliceAt(t, launch.Start(t, t.TempDir(), "MAX_CHUNK_SIZE_MB=100KB").URL)
	path := alice.write("large", testkit.Bytes("large", 250*kb))
	same(t, objectIn(t, alice.run(0, "put", "--json", "--ttl", "1h", path).stdout)["expiration"] != nil, true)
	same(t, objectIn(t, alice.run(0, "put", "--json", path).stdout)["expiration"], nil)
	same(t, objectIn(t, alice.run(0, "ls", "--json").stdout)["expiration"], nil)
}

func TestCutUploadGoesOnWithoutResendingHeldBytes(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), "MAX_CHUNK_SIZE_MB=256KB")
	var chunks atomic.Int32
	proxy := proxyTo(t, server, func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodPatch && chunks.Add(1) == 3 {
			cutBody(r)
		}
		return false
	})
	u, data := aliceAt(t, proxy.URL), testkit.Bytes("cut", 900*kb)
	u.run(done, "put", u.write("a", data))
	same(t, chunksSent(proxy), "0+256 256+256 512+256 512+128 640+160 800+100")
	same(t, serves(t, server, data), true)
}

func TestKilledUploadGoesOnWhenRunAgain(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), "MAX_CHUNK_SIZE_MB=256KB")
	reached := make(chan struct{})
	stalling := proxyTo(t, server, func(_ http.ResponseWriter, r *http.Request) bool {
		stall := r.Header.Get("Upload-Offset") == fmt.Sprint(256*kb)
		if stall {
			_, _ = io.Copy(io.Discard, r.Body)
			close(reached)
			<-r.Context().Done()
		}
		return stall
	})
	u, data := aliceAt(t, stalling.URL), testkit.Bytes("killed", 1024*kb)
	command := u.command("put", u.write("a", data))
	must(t, command.Start())
	<-reached
	must(t, command.Process.Kill())
	_ = command.Wait()
	server.Patch(alice, data, 400*kb, 650*kb).Is(t, 204)

	proxy := proxyTo(t, server, func(http.ResponseWriter, *http.Request) bool { return false })
	mustMention(t, u.run(done, "put", "a", "--server", proxy.URL).stderr, "resuming", "506 KB of 1 MB")
	same(t, chunksSent(proxy), "256+144 650+256 906+118")
	same(t, serves(t, server, data), true)
}

func TestUploadStartsAgainIfAnEarlierRunLeftWrongBytes(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir())
	u, data := aliceAt(t, server.URL), testkit.Bytes("wrong", 100*kb)
	server.Do("PATCH", "/upload", make([]byte, kb), "Authorization", token("upload", data), "X-SHA-256", testkit.Hex(data),
		"Upload-Length", fmt.Sprint(len(data)), "Upload-Offset", "0").Is(t, 204)
	u.run(done, "put", u.write("a", data))
	same(t, serves(t, server, data), true)
}

func TestUploadFitsThroughAProxyThatLimitsBodiesAndIsBusy(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir())
	var chunks atomic.Int32
	proxy := proxyTo(t, server, func(w http.ResponseWriter, r *http.Request) bool {
		switch {
		case r.ContentLength > 300*kb:
			w.WriteHeader(http.StatusRequestEntityTooLarge)
		case r.Method == http.MethodPatch && chunks.Add(1) == 2:
			_, _ = io.Copy(io.Discard, r.Body)
			origin.Status(http.StatusTooManyRequests, "Retry-After", "1")(w, r)
		default:
			return false
		}
		return true
	})
	u, data := aliceAt(t, proxy.URL), testkit.Bytes("narrow", 800*kb)
	mustMention(t, u.run(done, "put", u.write("a", data)).stderr, "429", "trying again in 1s")
	same(t, chunksSent(proxy), "0+800 0+400 0+200 200+200 200+200 400+200 600+200")
	same(t, serves(t, server, data), true)
}

func TestFileThatChangesWhileItIsSentIsNotStored(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir())
	u := aliceAt(t, "")
	proxy := proxyTo(t, server, func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodHead {
			_ = os.WriteFile(filepath.Join(u.dir, "log"), []byte("one line\nand another"), 0o600)
		}
		return false
	})
	mustMention(t, u.run(mismatch, "put", u.write("log", []byte("one line")), "--server", proxy.URL).stderr, "changed while")
	same(t, len(server.Listed(t, "")), 0)
}

func TestPutWorksOnOtherServers(t *testing.T) {
	t.Parallel()
	only := func(method string, special http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if r.Method == method {
				special(w, r)
			} else {
				plainServer(w, r)
			}
		}
	}
	data := testkit.Bytes("other", 9<<20)
	for name, handler := range map[string]http.HandlerFunc{
		"PUT alone":              plainServer,
		"HEAD taken for a read":  only(http.MethodHead, origin.Status(http.StatusUnauthorized)),
		"PATCH in a stock Allow": only(http.MethodOptions, origin.Status(http.StatusNoContent, "Allow", "GET, PUT, PATCH")),
		"no Expect":              only(http.MethodPut, origin.InTurn(origin.Status(http.StatusExpectationFailed), plainServer)),
		"a cut":                  only(http.MethodPut, origin.InTurn(func(_ http.ResponseWriter, r *http.Request) { cutBody(r) }, plainServer)),
	} {
		t.Run(name, func(t *testing.T) {
			u := aliceAt(t, origin.Start(t, handler).Host())
			same(t, u.run(done, "put", u.write("a", data)), outcome{stdout: "https://cdn.test/" + testkit.Hex(data) + "\n"})
		})
	}
}

func TestPutBelievesNoWrongAnswer(t *testing.T) {
	t.Parallel()
	answering := func(text string) *user {
		u := aliceAt(t, origin.Start(t, origin.Serve([]byte(text))).URL)
		u.write("a", photo)
		return u
	}
	same(t, answering(`{"url":"https://cdn.test/a","sha256":"`+testkit.Hex(video)+`"}`).run(mismatch, "put", "a").stdout, "")
	mustMention(t, answering("<html>").run(failed, "put", "a").stderr, "no blob descriptor")
	mustMention(t, answering(strings.Repeat(" ", 2<<20)).run(failed, "put", "a").stderr, "too long")
	said := answering(`{"url":"https://cdn.test/\u001b[2J\nrm","sha256":"`+testkit.Hex(photo)+`"}`).run(done, "put", "a")
	mustMention(t, said.stdout, "/"+testkit.Hex(photo)+".bin\n")
	mustOmit(t, said.stdout, "\x1b")
}

func TestTokenDoesNotFollowARedirectToAnotherServer(t *testing.T) {
	t.Parallel()
	other := origin.Start(t, plainServer)
	u := aliceAt(t, origin.Start(t, origin.Status(http.StatusTemporaryRedirect, "Location", other.URL+"/upload")).URL)
	mustMention(t, u.run(failed, "put", u.write("a", photo)).stderr, other.URL, "--server")
	other.WasAsked(t)
}
