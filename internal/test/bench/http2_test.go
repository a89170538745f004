//go:build linux

package bench

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// tlsClient returns a client that takes any certificate, and speaks only HTTP/2 or only HTTP/1.1.
func tlsClient(http2 bool) *http.Client {
	var protocols http.Protocols
	protocols.SetHTTP1(!http2)
	protocols.SetHTTP2(http2)
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, Protocols: &protocols}
	return &http.Client{Transport: transport, Timeout: time.Minute}
}

// startDrupeWithTLS is like startDrupe. The server leaves its self-signed certificate in dir.
func startDrupeWithTLS(b *testing.B, dir string, settings ...string) (*launch.Server, benchServer) {
	server, drupe := startDrupe(b, dir, append(settings, "ENABLE_HTTPS=true")...)
	drupe.url = "https://" + drupe.address()
	server.URL, server.Client = drupe.url, tlsClient(false)
	return server, drupe
}

// startNginxWithTLS is like startNginx, with HTTP/2 and the certificate that Drupe left in dir.
func startNginxWithTLS(b *testing.B, dir, site string, values map[string]string) benchServer {
	values["TLS"] = fmt.Sprintf("ssl http2; ssl_protocols TLSv1.3; ssl_certificate %s; ssl_certificate_key %s", filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem"))
	nginx := startNginx(b, serverCore, site, values)
	nginx.url = "https://" + nginx.address()
	expectHTTP2(b, nginx)
	return nginx
}

// expectHTTP2 stops the benchmark unless a server chooses HTTP/2 when it is offered.
func expectHTTP2(b *testing.B, server benchServer) {
	c, err := tls.Dial("tcp", server.address(), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2", "http/1.1"}})
	testkit.Must(b, err)
	defer c.Close()
	if chosen := c.ConnectionState().NegotiatedProtocol; chosen != "h2" {
		b.Fatalf("%s does not speak HTTP/2: it chose %q", server.name, chosen)
	}
}

// h2Load returns a load in which h2load asks for one blob on 8 connections of 8 streams. It lasts
// half as long as other loads. It counts requests by the bytes of their bodies, since many large
// ones are unfinished when a run ends.
func h2Load(blob []byte) load {
	const cipher = "TLS_AES_128_GCM_SHA256"
	return func(b *testing.B, url string) outcome {
		said := runClient(b, "h2load", "-c8", "-m8", "-D", fmt.Sprint(max(*seconds/2, 1)), "--tls13-ciphers", cipher, url+"/"+testkit.Hex(blob))
		if !strings.Contains(said, "Application protocol: h2\n") || !strings.Contains(said, "Cipher: "+cipher) {
			b.Fatalf("h2load did not get HTTP/2 with %s:\n%s", cipher, said)
		}
		_, traffic, _ := strings.Cut(said, "%), ")
		bytes := numberAfter(b, traffic, "(")
		failed := numberAfter(b, said, "succeeded,") + numberAfter(b, said, "2xx,")
		took := numberAfter(b, said, "finished in") // a busy h2load stops late
		return outcome{Requests: bytes / float64(len(blob)), Seconds: took, Bytes: bytes, Errors: failed}
	}
}

// http2 compares Drupe's hits over HTTP/2 with those of nginx.
func (t *table) http2(b *testing.B) {
	dir, folder := b.TempDir(), b.TempDir()
	server, drupe := startDrupeWithTLS(b, dir)
	expectHTTP2(b, drupe)
	both := []benchServer{drupe, startNginxWithTLS(b, dir, "files.conf", map[string]string{"FOLDER": folder})}
	compare := func(name string, size int, goal target) {
		b.Run(strings.ReplaceAll(name, " ", ""), func(b *testing.B) {
			blob := testkit.Bytes(name, size)
			server.Put(uploader, blob).Is(b, 201)
			testkit.WriteFile(b, folder, testkit.Hex(blob), blob, time.Now())
			expectLikeAnswer(b, server, both[1], "/"+testkit.Hex(blob))
			t.compare(b, "HTTP/2 over TLS, "+name, runInterleaved(b, both, h2Load(blob), 0), requestRate, goal)
		})
	}
	compare("4 KiB", 4<<10, atLeast(0.3))
	compare("256 KiB", 256<<10, atLeast(0.75))
	compare("4 MiB", 4<<20, atLeast(0.95))
}
