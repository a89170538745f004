package certs

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/test/authority"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var must = testkit.Must

// settingsFrom loads the server's settings from an environment of NAME=value pairs.
func settingsFrom(t *testing.T, pairs ...string) *config.Settings {
	t.Helper()
	environment := map[string]string{}
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		environment[name] = value
	}
	var commands struct {
		Serve config.Settings `cmd:""`
	}
	flags := config.Flags{}
	ctx, err := kong.Must(&commands, flags.Mappers()...).Parse([]string{"serve"})
	must(t, err)
	_, err = commands.Serve.Load(ctx, console.Process{Getenv: func(name string) string { return environment[name] }}, flags)
	must(t, err)
	return &commands.Serve
}

func TestCertificateFilesAsPeopleSaveThem(t *testing.T) {
	cert, key, err := selfSign("bücher.example", time.Now())
	must(t, err)
	_, otherKey, err := selfSign("other.example", time.Now())
	must(t, err)
	notepad := func(text []byte) []byte {
		return append([]byte("\ufeff"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))...)
	}
	for _, c := range []struct {
		cert, key []byte
		mentions  string
	}{
		{notepad(cert), notepad(key), ""},
		{append(key, cert...), append(cert, key...), ""},
		{bytes.Repeat(cert, 2000), key, "larger than 1 MB"},
		{cert, nil, "only one of"},
		{nil, key, "only one of"},
		{cert, otherKey, "does not match"},
		{key, cert, "not a certificate and its key"},
		{[]byte{}, []byte{}, "not a certificate and its key"},
		{[]byte("0\x82\x01\x00"), key, "give it in PEM"},
		{cert, bytes.ReplaceAll(key, []byte("PRIVATE"), []byte("ENCRYPTED PRIVATE")), "passphrase"},
	} {
		dir, given := t.TempDir(), map[string][]byte{"cert.pem": c.cert, "key.pem": c.key}
		for name, text := range given {
			if text != nil {
				testkit.WriteFile(t, dir, name, text, time.Now())
			}
		}
		s := settingsFrom(t, "ENABLE_HTTPS=true", "TLS_CERT_PATH="+filepath.Join(dir, "cert.pem"), "TLS_KEY_PATH="+filepath.Join(dir, "key.pem"))
		tlsConfig, _, err := Start(t.Context(), s, "", zerolog.Nop())
		if (err == nil) != (c.mentions == "") || !strings.Contains(fmt.Sprint(err), c.mentions) {
			t.Fatalf("got %v, want %q", err, c.mentions)
		}
		if err == nil {
			served, _ := tlsConfig.GetCertificate(nil)
			must(t, served.Leaf.VerifyHostname("xn--bcher-kva.example"))
		}
		for name, text := range given {
			if after, _ := os.ReadFile(filepath.Join(dir, name)); !bytes.Equal(after, text) {
				t.Errorf("%s was written in the case %q", name, c.mentions)
			}
		}
	}
}

func TestHalfARenewalKeepsTheEarlierCertificate(t *testing.T) {
	dir := t.TempDir()
	files := &certFiles{certPath: filepath.Join(dir, "new", "cert.pem"), keyPath: filepath.Join(dir, "new", "key.pem")}
	must(t, files.generateIfAbsent("old.example"))
	cert, key, err := selfSign("new.example", time.Now())
	must(t, err)
	for _, step := range []struct {
		path, serves string
		text         []byte
	}{{filepath.Join(dir, "other"), "old.example", nil}, {files.certPath, "old.example", cert}, {files.keyPath, "new.example", key}} {
		must(t, os.WriteFile(step.path, step.text, 0o600))
		files.lastRead = time.Time{}
		served, err := files.getCertificate(nil)
		must(t, err)
		must(t, served.Leaf.VerifyHostname(step.serves))
	}
}

func TestACMERenewsWhileItRuns(t *testing.T) {
	httpPort, listener := testkit.FreePort(t), testkit.Listen(t)
	defer listener.Close()
	ca := authority.Start(t, httpPort, 0, 4*time.Second)
	s := settingsFrom(t, append(ca.Settings, "ACME_DOMAINS=media.test", fmt.Sprint("ACME_HTTP_ADDR=127.0.0.1:", httpPort), "BIND_ADDR="+listener.Addr().String())...)
	tlsConfig, stop, err := startACME(t.Context(), s, t.TempDir(), 200*time.Millisecond, zerolog.Nop())
	must(t, err)
	defer stop()
	go func() {
		for secure := tls.NewListener(listener, tlsConfig); ; {
			c, err := secure.Accept()
			if err != nil {
				return
			}
			_ = c.(*tls.Conn).Handshake()
			_ = c.Close()
		}
	}()
	seen := map[string]bool{}
	testkit.Eventually(t, "a second certificate is served", func() bool {
		if c, err := tls.Dial("tcp", listener.Addr().String(), &tls.Config{ServerName: "media.test", RootCAs: ca.Roots}); err == nil {
			seen[c.ConnectionState().PeerCertificates[0].SerialNumber.String()] = true
			_ = c.Close()
		}
		time.Sleep(20 * time.Millisecond) // only spaces out the handshakes; Eventually waits for the renewal
		return len(seen) > 1
	})
}
