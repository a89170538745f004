package e2e

import (
	"archive/zip"
	"bytes"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const sharing = "FEATURE_SHARE_ENABLED=public"

func (u *user) piping(code int, input []byte, args ...string) outcome {
	u.t.Helper()
	command := u.command(args...)
	command.Stdin = bytes.NewReader(input)
	return u.finish(code, command)
}

func (u *user) shares(args ...string) string {
	u.t.Helper()
	return u.run(done, append([]string{"share"}, args...)...).lines()[0]
}

func (u *user) sharesText(text string, args ...string) string {
	u.t.Helper()
	return u.piping(done, []byte(text), append([]string{"share", "-"}, args...)...).lines()[0]
}

// tamperingProxy starts a proxy in front of a server, at which send writes the answer for a
// share's content. It returns the link by way of the proxy.
func tamperingProxy(t *testing.T, server *launch.Server, link string, send func(w http.ResponseWriter, content []byte)) string {
	proxy := httputil.NewSingleHostReverseProxy(testkit.URL(t, server.URL))
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/content") {
			proxy.ServeHTTP(w, r)
			return
		}
		answer := httptest.NewRecorder()
		proxy.ServeHTTP(answer, r)
		w.Header().Set("Content-Range", answer.Header().Get("Content-Range"))
		w.WriteHeader(answer.Code)
		send(w, answer.Body.Bytes())
	}))
	t.Cleanup(front.Close)
	return strings.Replace(link, server.URL, front.URL, 1)
}

func TestFilesAndTextGoThroughPrivateLinks(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), sharing)
	maker, reader := aliceAt(t, server.URL), newUser(t)
	made := maker.run(done, "share", "--qr", "--downloads", "3", maker.write("photo.jpg", photo))
	if !regexp.MustCompile(`^` + server.URL + `/s/[0-9a-f]{32}#[\w-]{22}\n$`).MatchString(made.stdout) {
		t.Fatalf("got %q", made.stdout)
	}
	mustMention(t, made.stderr, "█▀▀▀▀▀█")
	link, old := made.lines()[0], []byte("old")
	mustMention(t, maker.shares("--status", link), "3 of 3 downloads left", "no one has opened it")
	reader.write("photo.jpg", old)
	same(t, reader.run(done, "get", link).stdout, "photo (2).jpg\n")
	reader.run(failed, "get", link, "-o", "missing/photo.jpg")
	same(t, reader.run(done, "get", "<"+strings.Replace(link, "#", "%23", 1)+">.", "-o", "-").stdout, string(photo))
	same(t, objectIn(t, reader.run(done, "get", link, "--json", "-o", "named").stdout)["type"], any("image/jpeg"))
	mustMention(t, reader.run(notFound, "get", link).stderr, "has been used")
	mustMention(t, maker.shares("--status", link), "used since", "opened at")
	mustMention(t, maker.run(notFound, "rm", link).stderr, "has been used")
	reader.has(map[string][]byte{"photo.jpg": old, "photo (2).jpg": photo, "named": photo})

	long := string(testkit.Bytes("piped", 3<<20))
	for _, text := range []string{"hunter2", long} {
		same(t, reader.run(done, "get", maker.sharesText(text)).stdout == text, true)
	}
	if names := namesIn(t, reader.home); len(names) > 0 {
		t.Errorf("reading a link made %v", names)
	}

	same(t, reader.run(done, "get", maker.shares("photo.jpg", maker.write("other/photo.jpg", video), maker.write(".empty", nil))).stdout, "files.zip\n")
	archive, err := zip.OpenReader(filepath.Join(reader.dir, "files.zip"))
	must(t, err)
	defer archive.Close()
	for name, want := range map[string][]byte{"photo.jpg": photo, "photo (2).jpg": video, ".empty": nil} {
		if got, err := fs.ReadFile(archive, name); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s has %d other bytes: %v", name, len(got), err)
		}
	}
}

func TestPassphrasesRevokingAndRefusals(t *testing.T) {
	t.Parallel()
	admin := testkit.Key("admin")
	server := launch.Start(t, t.TempDir(), sharing, "MAX_FILE_AGE_DAYS=2", "MAX_USER_SIZE_MB=2", "ADMIN_NPUBS="+admin.Hex())
	maker, reader := aliceAt(t, server.URL), newUser(t, "NOSTR_SECRET_KEY="+testkit.Key("bob").Nsec())
	link := maker.with("DRUPE_PASSPHRASE=sesame").sharesText("secret", "--passphrase", "--downloads=2")
	bare, key, _ := strings.Cut(link, "#")
	mustMention(t, reader.piping(refused, []byte("wrong\n"), "get", link).stderr, "9 tries are left", "from standard input")
	mustMention(t, reader.piping(badUsage, []byte(link+"\n"), "get", link).stderr, "has another link")
	maker.with("DRUPE_PASSPHRASE=two\nlines").piping(badUsage, photo, "share", "-", "--passphrase")
	same(t, reader.piping(done, []byte("\ufeffsesame\r\n"), "get", link).stdout, "secret")
	mustMention(t, reader.run(refused, "rm", link).stderr, "only the link's maker")
	mustMention(t, maker.run(done, "rm", bare).stderr, "but was opened at")
	mustMention(t, reader.run(notFound, "get", link).stderr, "has been revoked")
	newUser(t, "NOSTR_SECRET_KEY="+admin.Nsec()).run(done, "rm", maker.sharesText("abuse"))

	maker.write("file", photo)
	for _, c := range []struct {
		code     int
		mentions string
		args     []string
	}{
		{badUsage, "lacks its key", []string{"get", bare}},
		{badUsage, "one argument", []string{"get", bare, "--", key}},
		{notFound, "404", []string{"mirror", server.URL + "/list/s/12345"}},
		{badUsage, "cut short", []string{"get", link[:len(link)-1]}},
		{refused, "key is wrong", []string{"get", bare + "#" + shareformat.NewKey().Text()}},
		{badUsage, "is a private link", []string{"mirror", link}},
		{badUsage, "is a private link", []string{"share", link}},
		{failed, "#[key]", []string{"put", link}},
		{badUsage, "takes no value", []string{"share", "--passphrase=sesame", "file"}},
		{failed, "takes no value", []string{"share", "--passphrase", "sesame", "file"}},
		{badUsage, "1 to 1000", []string{"share", "--downloads=0", "file"}},
		{failed, "was empty", []string{"share", "-"}},
		{failed, "is a folder", []string{"share", "."}},
		{refused, "(2 days)", []string{"share", "--ttl=3d", "file"}},
	} {
		said := maker.run(c.code, c.args...)
		mustMention(t, said.stderr, c.mentions)
		mustOmit(t, said.stdout+said.stderr, key[:20], "sesame")
	}
	mustMention(t, maker.piping(refused, make([]byte, 5<<20), "share", "-").stderr, "the share does not fit in this key's quota")

	off := launch.Start(t, t.TempDir())
	mustMention(t, maker.run(refused, "share", "file", "--server", off.URL).stderr, "turned off", "FEATURE_SHARE_ENABLED")
	mustMention(t, maker.run(notFound, "get", link, "--server", off.URL).stderr, "turned off")
}

func TestTheWebOfTrustMayShareWhereItMayNotUpload(t *testing.T) {
	t.Parallel()
	source := relay.Start(t, nil, relay.Follows(operator, time.Now(), alice))
	server := launch.Start(t, t.TempDir(), "FEATURE_SHARE_ENABLED=wot", "ALLOWED_NPUBS="+operator.Npub(), "NOSTR_RELAYS="+source.URL)
	awaitPage(t, server.URL+"/_stats", `"complete":true`)
	friend := aliceAt(t, server.URL)
	same(t, newUser(t).run(done, "get", friend.sharesText("hello")).stdout, "hello")
	friend.piping(refused, photo, "put", "-")
	mustMention(t, friend.with("NOSTR_SECRET_KEY="+stranger.Nsec()).piping(refused, photo, "share", "-").stderr, "web of trust")
}

func TestAMakersNameStaysInTheChosenFolder(t *testing.T) {
	t.Parallel()
	server, reader := launch.Start(t, t.TempDir(), "FEATURE_SHARE_ENABLED=open"), newUser(t)
	must(t, os.Mkdir(filepath.Join(reader.dir, "in"), 0o755))
	for name, want := range map[string]string{"../out": "out", filepath.Join(reader.dir, "absolute"): "absolute", "..": "shared.txt", ".profile": "_.profile"} {
		key, receipt := shareformat.NewKey(), shareformat.NewSecret()
		keys, _ := key.Unlock("")
		sealing, _ := keys.Seal(shareformat.Label{Name: name, Type: "text/plain"}, strings.NewReader("text"))
		sealed, _ := io.ReadAll(sealing)
		path := "/s/" + shareformat.IDOf(receipt).String()
		server.Do("PUT", path+"/upload", sealed, "Share-Receipt", receipt.Text(), "Share-Access", key.Access().Text(), "Share-Proof", keys.Proof.Text()).Is(t, 201)
		same(t, reader.run(done, "get", server.URL+path+"#"+key.Text(), "-o", "in").stdout, filepath.Join("in", want)+"\n")
	}
	same(t, strings.Join(namesIn(t, reader.dir), " "), "in")
}

func TestABrokenDownloadResumesAndASpoiltOneIsNotSaved(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir(), sharing)
	maker, reader, data := aliceAt(t, server.URL), newUser(t), testkit.Bytes("large", 3<<20)
	var sent atomic.Int64
	cutting := tamperingProxy(t, server, maker.shares(maker.write("large", data)), func(w http.ResponseWriter, content []byte) {
		n, _ := w.Write(content[:min(len(content), 1<<20)])
		sent.Add(int64(n))
	})
	reader.run(done, "get", cutting)
	if sent.Load() > int64(len(data))+4096 {
		t.Errorf("%d bytes were sent", sent.Load())
	}

	link := maker.shares("large")
	said := reader.run(mismatch, "get", tamperingProxy(t, server, link, func(w http.ResponseWriter, content []byte) {
		content[2<<20]++
		_, _ = w.Write(content)
	}))
	reader.has(map[string][]byte{"large": data})
	reader.run(notFound, "get", link)
	reader.run(done, "get", link, "-o", "again", regexp.MustCompile(`--resume=\S+`).FindString(said.stderr))
	reader.has(map[string][]byte{"large": data, "again": data})
}
