package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/authority"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func bindAddr(server *launch.Server) string {
	return "BIND_ADDR=" + strings.TrimPrefix(server.URL, "http://")
}

func TestNewUserGetsALinkAndUsesEveryCommand(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir())
	u, hash := newUser(t, bindAddr(server)), testkit.Hex(photo)
	link := server.URL + "/" + hash + ".jpg"

	first := u.run(done, "put", u.write("me.jpg", photo))
	same(t, first.stdout, link+"\n")
	npub := u.run(done, "whoami").lines()[0]
	mustMention(t, first.stderr, "made a new key in "+u.home, npub)

	same(t, u.run(done, "get", link), outcome{stdout: hash + ".jpg\n"})
	same(t, u.run(done, "get", strings.ToUpper(hash)).stdout, hash+".jpg\n")
	same(t, u.run(done, "get", "blossom:"+hash+".jpg", "-o", "-"), outcome{stdout: string(photo)})
	same(t, objectIn(t, u.run(done, "get", hash, "-o", "copy", "--json").stdout)["path"], any("copy"))
	u.has(map[string][]byte{"me.jpg": photo, hash + ".jpg": photo, "copy": photo})

	columns := strings.Split(u.run(done, "ls").lines()[0], "\t")
	_, err := time.Parse(time.RFC3339, columns[3])
	must(t, err)
	same(t, fmt.Sprint(columns), fmt.Sprint([]string{hash, strconv.Itoa(len(photo)), "image/jpeg", columns[3], "-", link}))
	upload(t, server, video)
	same(t, objectIn(t, u.run(done, "ls", "--json").stdout)["url"], any(link))
	same(t, objectIn(t, u.run(done, "ls", alice.Npub(), "--json").stdout)["sha256"], any(testkit.Hex(video)))
	same(t, len(u.run(done, "ls", "--all").lines()), 2)

	same(t, u.run(done, "rm", link), outcome{})
	same(t, u.run(done, "ls"), outcome{})
	mustMention(t, u.run(notFound, "get", hash).stderr, "404", "blob not found", "--server")
	mustMention(t, u.run(refused, "rm", testkit.Hex(video), hash).stderr, "403", npub, "404")

	server.Do("PUT", "/upload", photo, "Authorization", u.run(done, "token", "upload", hash).lines()[0]).Is(t, 201)
	server.Do("DELETE", "/"+hash, nil, "Authorization", u.run(done, "token", "delete", link).lines()[0]).Is(t, 204)
}

func TestCommandsWorkBesideAServerStartedFromTheSameDotenv(t *testing.T) {
	for name, c := range map[string]struct{ dotenv, links string }{
		"public URL":  {"PUBLIC_URL=https://media.test/blobs", "https://media.test/blobs/"},
		"IPv6":        {"PUBLIC_URL=http://[2001:db8::1]:3000", "http://[2001:db8::1]:3000/"},
		"self-signed": {"ENABLE_HTTPS=true", "https://127.0.0.1:"},
		"ACME":        {"ACME_DOMAINS=media.test\nACME_HTTP_ADDR=off", "https://media.test:"},
	} {
		t.Run(name, func(t *testing.T) {
			port := testkit.FreePort(t)
			// Every other host is behind a proxy that must not be asked.
			proxy := origin.Start(t, origin.Status(http.StatusBadGateway))
			u := newUser(t, "BIND_ADDR=", "HTTPS_PROXY="+proxy.URL, "HTTP_PROXY="+proxy.URL)
			u.write(".env", fmt.Appendf(nil, "BIND_ADDR=127.0.0.1:%d\nDRUPE_SERVER=\nNOSTR_SECRET_KEY=%s\n%s\n", port, alice.Nsec(), c.dotenv))
			settings := []string{"BIND_ADDR="}
			var ca *authority.Authority
			if name == "ACME" {
				ca = authority.Start(t, testkit.FreePort(t), port, time.Hour)
				settings = append(settings, ca.Settings...)
			}
			server := launch.Start(t, u.dir, settings...)
			if name == "ACME" {
				speakTLS(server, "media.test", ca.Roots)
				awaitHandshake(t, server)
			}

			link := u.run(done, "put", u.write("a.jpg", photo)).lines()[0]
			mustMention(t, link, c.links)
			same(t, u.run(done, "get", link, "-o", "-").stdout, string(photo))
			mustMention(t, u.run(done, "ls", alice.Hex()).stdout, link)
			u.run(done, "rm", link)
			proxy.WasAsked(t)
			server.Kill()
			log, _ := server.Wait()
			mustOmit(t, log, "DRUPE_SERVER", "NOSTR_SECRET_KEY")
		})
	}
}

func TestTokenIsNeverScopedToAHostThatTheServerNames(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), "PUBLIC_URL=https://media.test")
	u := aliceAt(t, server.URL)
	mustMention(t, u.run(refused, "put", u.write("a", photo)).stderr, "401", "media.test", "PUBLIC_URL")
	u.with(bindAddr(server), "PUBLIC_URL=https://media.test").run(done, "put", "a")
}

func TestFlagBeatsEnvironmentBeatsDotenvForTheServer(t *testing.T) {
	t.Parallel()
	u := newUser(t, "NOSTR_SECRET_KEY="+alice.Nsec(), "PUBLIC_URL=/another/program's")
	host := func(u *user, args ...string) string {
		return tagOf(u.run(done, append([]string{"token", "list"}, args...)...).lines()[0], "server")
	}
	mustMention(t, u.run(badUsage, "token", "list").stderr, "PUBLIC_URL", "--server")
	u.write(".env", []byte("DRUPE_SERVER=file.test"))
	same(t, host(u.with("DRUPE_SERVER=")), "file.test")
	same(t, host(u.with("DRUPE_SERVER=https://Environment.test:8443/")), "environment.test")
	same(t, host(u.with("DRUPE_SERVER=environment.test"), "--server", "flag.test"), "flag.test")
}

func TestTokenHoldsWhatWasAsked(t *testing.T) {
	t.Parallel()
	u, hash := aliceAt(t, "mine.test"), testkit.Hex(photo)
	before := time.Now().Unix()
	object := objectIn(t, u.run(done, "token", "media", "https://other.test/"+hash, "--ttl", "2h", "--json").stdout)
	value, _ := object["authorization"].(string)
	same(t, [3]string{tagOf(value, "t"), tagOf(value, "x"), tagOf(value, "server")}, [3]string{"media", hash, "mine.test"})
	if end, _ := strconv.ParseInt(tagOf(value, "expiration"), 10, 64); end < before+7200 || end > time.Now().Unix()+7200 || object["expiration"] != float64(end) {
		t.Errorf("the token ends at %d: %v", end, object)
	}
	same(t, tagOf(u.run(done, "token", "delete", "https://other.test/"+hash).lines()[0], "server"), "other.test")
	same(t, tagOf(u.run(done, "token", "get").lines()[0], "t"), "get")
}

func TestBadUsageSaysWhatToGiveAndSendsNothing(t *testing.T) {
	t.Parallel()
	server := origin.Start(t, origin.Status(http.StatusOK))
	u, hash := newUser(t, "DRUPE_SERVER="+server.URL), testkit.Hex(photo)
	for args, mention := range map[string]string{
		"put":                          "drupe put --help",
		"put - -":                      "only once",
		"put a --ttl 7":                "7d",
		"put a --type jpeg":            "image/png",
		"put a --server ftp://x":       "DRUPE_SERVER",
		"get " + hash[1:]:              "64 hex digits",
		"get " + server.URL + "/a.png": "no SHA-256",
		"get " + hash + " -o - --json": "give -o a file",
		"rm " + hash + " photo.jpg":    "argument 2",
		"ls bob":                       "npub",
		"ls --all " + alice.Npub():     "not both",
		"mirror " + hash:               "give its URL",
		"token upload":                 "drupe token upload HASH",
		"token list " + hash:           "leave the hash out",
		"token steal":                  "delete",
	} {
		said := u.run(badUsage, strings.Fields(args)...)
		mustMention(t, said.stderr, mention)
		same(t, said.stdout, "")
	}
	server.WasAsked(t)
	same(t, len(namesIn(t, u.home)), 0)
}

func TestHelpShowsEachClientCommandWithExamples(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	overview := u.run(done, "--help").stdout
	for _, name := range []string{"put", "get", "ls", "rm", "mirror", "token", "whoami"} {
		mustMention(t, overview, "\n  "+name+" ")
		mustMention(t, u.run(done, name, "--help").stdout, "Example", "--json", "NOSTR_SECRET_KEY", "Exit codes")
	}
}

func TestAbsentServerIsUnreachable(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	said := u.run(unreachable, "put", u.write("a", photo), "a", "--json")
	mustMention(t, said.stderr, "cannot reach", "drupe serve", "--server")
	same(t, objectIn(t, said.lines()[1])["code"], any(float64(unreachable)))
}

func TestProxyOfTheEnvironmentIsUsed(t *testing.T) {
	t.Parallel()
	proxy := origin.Start(t, origin.Hold(photo))
	u := newUser(t, "http_proxy="+proxy.URL)
	same(t, u.run(done, "get", "http://far.test/"+testkit.Hex(photo), "-o", "-").stdout, string(photo))
	same(t, proxy.Requests()[0].Host, "far.test")
}

func TestRmDeletesFromTheServerThatAURLNames(t *testing.T) {
	t.Parallel()
	mine, other := origin.Start(t, origin.Status(http.StatusNoContent)), origin.Start(t, origin.Status(http.StatusOK))
	u, hash := aliceAt(t, mine.URL), testkit.Hex(photo)
	link := other.URL + "/blobs/" + hash + ".jpg"
	said := u.run(done, "rm", "--json", link, "blossom:"+hash+".jpg?xs="+other.URL)
	same(t, objectIn(t, said.lines()[0])["server"], any(other.URL+"/blobs"))
	u.run(done, "rm", "--server", mine.URL, link)
	mine.WasAsked(t, "DELETE", "DELETE")
	other.WasAsked(t, "DELETE")
	same(t, other.Requests()[0].URL.Path, "/blobs/"+hash)
}

func TestRmTakesNoRedirectOrWebPageForSuccess(t *testing.T) {
	t.Parallel()
	site := origin.Start(t, origin.With(origin.Serve([]byte("<!doctype html><html>")), "Content-Type", "text/html"))
	moved := origin.Start(t, origin.RedirectTo(site.URL))
	mustMention(t, aliceAt(t, moved.URL).run(failed, "rm", testkit.Hex(photo)).stderr, "redirects to "+site.URL)
	site.WasAsked(t)
	mustMention(t, aliceAt(t, site.URL).run(failed, "rm", testkit.Hex(photo)).stderr, "web page")
}

func TestMirrorTakesURLsWithAndWithoutAHashAndURIs(t *testing.T) {
	t.Parallel()
	notes := []byte("some notes")
	server := launch.Start(t, t.TempDir(), "UPSTREAM_ALLOW_NETS=127.0.0.1")
	source, site, empty := origin.Start(t, origin.Hold(photo, video)), origin.Start(t, origin.Serve(notes)), origin.Start(t, http.NotFound)
	u := aliceAt(t, server.URL)
	said := u.run(done, "mirror", "--ttl", "1h", source.URL+"/"+testkit.Hex(photo), site.URL+"/notes",
		"blossom:"+testkit.Hex(video)+".mp4?xs="+empty.URL+"&xs="+source.Host())
	same(t, said, outcome{stdout: fmt.Sprintf("%s/%s.jpg\n%[1]s/%[3]s.txt\n%[1]s/%[4]s.mp4\n", server.URL, testkit.Hex(photo), testkit.Hex(notes), testkit.Hex(video))})
	same(t, len(server.Listed(t, alice)), 3)

	other := testkit.Hex(bytes.ToUpper(notes))
	u.run(mismatch, "mirror", site.URL+"/"+other)
	mustMention(t, u.run(failed, "mirror", empty.URL+"/"+other).stderr, "502", "drupe put FILE")
	u.run(notFound, "mirror", "blossom:"+other+"?as="+alice.Hex())
	guarded := launch.Start(t, t.TempDir())
	mustMention(t, u.run(refused, "mirror", "--server", guarded.URL, site.URL+"/notes").stderr, "UPSTREAM_ALLOW_NETS")
}

func TestAdminsRmDropsItsOwnClaimOrElseRemovesTheBlob(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), "ADMIN_NPUBS="+alice.Npub())
	u, hash := aliceAt(t, server.URL), testkit.Hex(photo)
	server.Put("bob", photo).Is(t, 201)
	link := u.run(done, "put", u.write("a.jpg", photo)).lines()[0]
	mustMention(t, u.run(done, "rm", link, hash).stderr, "others still hold the blob")
	same(t, u.run(done, "ls"), outcome{})
	server.Do("GET", "/"+hash, nil).Is(t, 200)
	mustMention(t, u.run(done, "rm", hash).stderr, "for everyone")
	server.Do("GET", "/"+hash, nil).Is(t, 404)
}

func TestPutAndMirrorCanShortenAClaim(t *testing.T) {
	t.Parallel()
	u := aliceAt(t, launch.Start(t, t.TempDir(), "MAX_CHUNK_SIZE_MB=64KB").URL)
	for _, size := range []int{100, 200 << 10} {
		name := u.write("a", testkit.Bytes("a", size))
		link := u.run(done, "put", name).lines()[0]
		// Each would warn if the server kept a longer claim.
		same(t, u.run(done, "put", "--ttl", "2h", name).stderr, "")
		same(t, u.run(done, "mirror", "--ttl", "1h", link).stderr, "")
	}
}
