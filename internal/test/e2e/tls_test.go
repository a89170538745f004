package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/authority"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// speakTLS has the server's client check its certificate for a name, and speak only HTTP/2.
func speakTLS(server *launch.Server, name string, roots *x509.CertPool) {
	server.URL = strings.Replace(server.URL, "http://", "https://", 1)
	transport := &http.Transport{TLSClientConfig: &tls.Config{ServerName: name, RootCAs: roots}, Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP2(true)
	server.Client = &http.Client{Transport: transport}
}

func rootsIn(t *testing.T, dir string) *x509.CertPool {
	text, err := os.ReadFile(filepath.Join(dir, "cert.pem"))
	must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	return roots
}

func awaitHandshake(t *testing.T, server *launch.Server) {
	t.Helper()
	testkit.Eventually(t, "the certificate is served", func() bool { return server.Do("HEAD", "/", nil).Status == 200 })
}

// run returns what a command printed, having checked its exit code.
func run(t *testing.T, dir string, wantCode int, args []string, settings ...string) string {
	t.Helper()
	command := launch.Command(launch.Binary(t), dir, settings...)
	command.Args = append(command.Args, args...)
	said, _ := command.CombinedOutput()
	if command.ProcessState.ExitCode() != wantCode {
		t.Fatalf("drupe %v: %v: %s", args, command.ProcessState, said)
	}
	return string(said)
}

func TestSelfSignedPairIsMadeOnceAndARenewedOneIsPickedUp(t *testing.T) {
	dir, renewed := t.TempDir(), t.TempDir()
	mustMention(t, run(t, dir, 1, nil, "ENABLE_HTTPS=true", "TLS_AUTO_GENERATE=false"), "TLS_CERT_PATH", "cert.pem")
	server := launch.Start(t, dir, "ENABLE_HTTPS=true", "PUBLIC_URL=https://media.example.com")
	mustMention(t, string(server.Put(alice, video).Is(t, 400).Body), "use https://")
	roots := rootsIn(t, dir)
	for _, name := range []string{"localhost", "127.0.0.1", "::1", "media.example.com"} {
		speakTLS(server, name, roots)
		server.Do("HEAD", "/", nil).Is(t, 200)
	}
	if stat, err := os.Stat(filepath.Join(dir, "key.pem")); err != nil || runtime.GOOS != "windows" && stat.Mode().Perm() != 0o600 {
		t.Errorf("others can read the key: %v", err)
	}
	server.Kill()

	server = launch.Start(t, dir, "ENABLE_HTTPS=true")
	address := "BIND_ADDR=" + strings.TrimPrefix(server.URL, "http://")
	run(t, dir, 0, []string{"health"}, address, "ENABLE_HTTPS=true")
	run(t, dir, 1, []string{"health"}, address)
	speakTLS(server, "localhost", roots)
	if !bytes.Contains(server.Do("GET", "/_app/app.js", nil).Is(t, 200).Body, []byte("import")) || server.Metrics(t)["drupe_connections"] < 1 {
		t.Error("the pages or the metrics are not served")
	}
	long := testkit.Bytes("long", 5<<20)
	mustMention(t, string(server.Put(alice, long).Is(t, 201).Body), server.URL)
	server.Do("PUT", "/upload", long).Is(t, 401)
	if got := server.Get(long, "Range", "bytes=5-").Is(t, 206); !bytes.Equal(got.Body, long[5:]) {
		t.Error("the range has other bytes")
	}

	launch.Start(t, renewed, "ENABLE_HTTPS=true").Kill()
	speakTLS(server, "localhost", rootsIn(t, renewed))
	for _, name := range []string{"cert.pem", "key.pem"} {
		must(t, os.Rename(filepath.Join(renewed, name), filepath.Join(dir, name)))
	}
	awaitHandshake(t, server)
}

func TestACMEIssuesByEitherChallengeAndKeepsItsCertificates(t *testing.T) {
	for _, challenge := range []string{"http", "tls-alpn"} {
		t.Run(challenge, func(t *testing.T) {
			dir, httpPort, tlsPort := t.TempDir(), testkit.FreePort(t), testkit.FreePort(t)
			// Port 0 is one where the authority reaches nothing.
			httpAddress, validatedTLSPort := fmt.Sprint("127.0.0.1:", httpPort), 0
			if challenge == "tls-alpn" {
				httpAddress, httpPort, validatedTLSPort = "off", 0, tlsPort
			}
			ca := authority.Start(t, httpPort, validatedTLSPort, 24*time.Hour)
			settings := append([]string{"ACME_DOMAINS=media.test,cdn.test", "ACME_HTTP_ADDR=" + httpAddress, fmt.Sprint("BIND_ADDR=127.0.0.1:", tlsPort)}, ca.Settings...)
			server := launch.Start(t, dir, settings...)
			for _, name := range []string{"media.test", "cdn.test"} {
				speakTLS(server, name, ca.Roots)
				awaitHandshake(t, server)
			}
			mustMention(t, string(server.Put(alice, photo).Is(t, 201).Body), fmt.Sprintf("https://media.test:%d/", tlsPort))
			run(t, dir, 0, []string{"health"}, settings...)
			if challenge == "http" {
				expectRedirects(t, httpAddress, tlsPort)
			}
			server.Kill()
			log, _ := server.Wait()
			mustMention(t, log, "certificate obtained")

			ca.Close()
			server = launch.Start(t, dir, settings...)
			speakTLS(server, "media.test", ca.Roots)
			awaitHandshake(t, server)
		})
	}
}

func expectRedirects(t *testing.T, httpAddress string, tlsPort int) {
	for host, want := range map[string]string{"CDN.test:80": "cdn.test", "elsewhere.example": "media.test"} {
		request, err := http.NewRequestWithContext(t.Context(), "PUT", "http://"+httpAddress+"//a%2Fb?c=d", nil)
		must(t, err)
		request.Host = host
		response, err := new(http.Transport).RoundTrip(request)
		must(t, err)
		must(t, response.Body.Close())
		if got := response.Header.Get("Location"); response.StatusCode != 308 || got != fmt.Sprintf("https://%s:%d//a%%2Fb?c=d", want, tlsPort) {
			t.Errorf("%s got %d to %s", host, response.StatusCode, got)
		}
	}
}
