//go:build linux

package bench

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const feedLength, feedBlobSize = 100, 30_000

// startChromium opens a page in a headless Chromium with a new profile. The browser trusts the
// certificate that Drupe left in dir, and can reach nothing but loopback.
func startChromium(b *testing.B, dir, page string) (stop func()) {
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem"))
	testkit.Must(b, err)
	key, home := sha256.Sum256(pair.Leaf.RawSubjectPublicKeyInfo), b.TempDir()
	command := exec.Command(tool(b, "chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+home,
		"--ignore-certificate-errors-spki-list="+base64.StdEncoding.EncodeToString(key[:]), page)
	if os.Geteuid() == 0 { // Chromium does not start as root otherwise
		command.Args = append(command.Args, "--no-sandbox")
	}
	command.Env = append(os.Environ(), "HOME="+home, "TMPDIR="+home)
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	testkit.Must(b, command.Start())
	return func() {
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
		_ = command.Wait()
	}
}

// timeFeed returns the milliseconds that a fresh Chromium takes to connect to a link and fetch
// the blobs. The page itself comes from elsewhere, and is not timed.
func timeFeed(b *testing.B, dir, link string, blobs []namedBlob) float64 {
	var urls []string
	for _, blob := range blobs {
		urls = append(urls, "https://"+link+blob.path)
	}
	result, routes := make(chan string, 1), http.NewServeMux()
	routes.HandleFunc("/{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, "testdata/feed.html") })
	routes.HandleFunc("/urls", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(urls) })
	routes.HandleFunc("/result", func(_ http.ResponseWriter, r *http.Request) {
		said, _ := io.ReadAll(r.Body)
		result <- string(said)
	})
	page := httptest.NewServer(routes)
	defer page.Close()
	defer startChromium(b, dir, page.URL)()
	said := "nothing for a minute"
	select {
	case said = <-result:
	case <-time.After(time.Minute):
	}
	took, err := strconv.ParseFloat(said, 64)
	if err != nil {
		b.Fatalf("Chromium reported %s", said)
	}
	return took
}

// browser measures what a client far from the server waits for. The client and the link may use
// both cores.
func (t *table) browser(b *testing.B) {
	dir, folder := b.TempDir(), b.TempDir()
	origin, blobs := startOrigin(b, folder, (1+*runCount)*feedLength, feedBlobSize)
	server, drupe := startDrupeWithTLS(b, dir, "UPSTREAM_SERVERS="+origin.url)
	held, cold := blobs[:feedLength], blobs[feedLength:]
	for _, blob := range held {
		server.Put(uploader, blob.data).Is(b, 201)
	}
	// compare gives each server the same feeds, of which feed returns the one for a run.
	compare := func(b *testing.B, work string, nginx benchServer, goal target, feed func(run int) []namedBlob) {
		timeOn := func(server benchServer) func() float64 {
			link, runs := startLink(b, server), 0
			return func() float64 {
				runs++
				return timeFeed(b, dir, link, feed(runs-1))
			}
		}
		times := interleavedMedians(*runCount, timeOn(drupe), timeOn(nginx))
		t.addRatio(b, work, times[0], "nginx", times[1], " ms", goal)
	}
	b.Run("held", func(b *testing.B) {
		nginx := startNginxWithTLS(b, dir, "files.conf", map[string]string{"FOLDER": folder})
		compare(b, "100 blobs of 30 KB in Chromium, 80 ms away", nginx, atMost(1.1), func(int) []namedBlob { return held })
	})
	b.Run("cold", func(b *testing.B) {
		nginx := startNginxWithTLS(b, dir, "proxy.conf", map[string]string{"FOLDER": b.TempDir(), "ORIGIN": origin.address(), "MAX_SIZE": "10g"})
		compare(b, "100 cold blobs of 30 KB in Chromium, 80 ms away", nginx, target{}, func(run int) []namedBlob { return cold[run*feedLength:][:feedLength] })
	})
	b.Run("upload", func(b *testing.B) { t.farUpload(b, server, drupe) })
}

// farUpload compares the speed of an upload over HTTP/2 with that over HTTP/1.1, each on a
// connection that is already open.
func (t *table) farUpload(b *testing.B, near *launch.Server, drupe benchServer) {
	// The size is not a multiple of the link's window, where a few bytes of framing would cost a round trip.
	const sizeMB = 98
	expectHTTP2(b, drupe)
	link, large := startLink(b, drupe), signedUploads("far", 1, sizeMB<<20)[0]
	speed := func(http2 bool) func() float64 {
		return func() float64 {
			far := &launch.Server{URL: "https://" + link, Client: tlsClient(http2)}
			defer far.Client.CloseIdleConnections()
			far.Do("GET", "/healthz", nil).Is(b, 200)
			defer func() { near.Delete(uploader, large.data).Is(b, 204) }()
			return perSecond(sizeMB, func() { large.sendTo(b, far) })
		}
	}
	speeds := interleavedMedians(min(*runCount, 3), speed(true), speed(false))
	// At best the link limits both, and they tie. The ratio is judged as it is printed, or a tie would fail half the time.
	ratio := math.Round(speeds[0]/speeds[1]*100) / 100
	t.add(b, "Upload over HTTP/2, 80 ms away", quantity(speeds[0], " MB/s"), "HTTP/1.1 "+quantity(speeds[1], " MB/s"), ratio, atLeast(1))
}
