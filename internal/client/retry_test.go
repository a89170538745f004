package client

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/internal/signed"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// These need shorter waits than the command line has. Its tests, in e2e, cover the rest.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func connect(t *testing.T, idle time.Duration, handler http.HandlerFunc) (*Client, *origin.Server) {
	server, tokens := origin.Start(t, handler), 0
	c := New(Options{
		Server: Server{URL: testkit.URL(t, server.URL)}, idleTimeout: idle, firstBackoff: time.Microsecond,
		Sign: func(signed.Grant) (string, error) {
			tokens++
			return fmt.Sprint(tokens), nil
		},
	})
	t.Cleanup(c.Close)
	return c, server
}

func blobOf(t *testing.T, data []byte) *Blob {
	dir := t.TempDir()
	testkit.WriteFile(t, dir, "blob", data, time.Now())
	file, err := os.Open(filepath.Join(dir, "blob"))
	testkit.Must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	blob, err := ReadBlob(t.Context(), file, "blob", nil)
	testkit.Must(t, err)
	return blob
}

func TestOnlyAStallTimesOut(t *testing.T) {
	const idle = time.Second
	data := testkit.Bytes("slow", 600) // dripping them takes longer than idle
	ref := Ref{Hash: testkit.Hex(data)}
	c, server := connect(t, idle, origin.InTurn(origin.Pause(10, nil, origin.Serve(data)), origin.Drip(0, origin.Serve(data))))
	_, err := c.Download(t.Context(), ref, true, discardScratch{}, nil)
	testkit.Must(t, err)
	server.WasAsked(t, "GET", "GET bytes=10-")

	c, _ = connect(t, time.Millisecond, origin.Hang)
	if _, err := c.Download(t.Context(), ref, true, discardScratch{}, nil); !errors.Is(err, errStalled) {
		t.Errorf("got %v", err)
	}
}

func TestRetriesEnd(t *testing.T) {
	data := testkit.Bytes("never", 100)
	for name, c := range map[string]struct {
		handler  http.HandlerFunc
		requests int
	}{
		"always cut at one place": {origin.Cut(10, origin.IgnoreRange(origin.Serve(data))), 1 + longRetries},
		"down behind a proxy":     {origin.Status(http.StatusBadGateway), 1 + shortRetries},
		"busy for an hour":        {origin.Status(http.StatusTooManyRequests, "Retry-After", "3600"), 1},
		"redirecting":             {origin.RedirectTo(""), 1 + maxRedirects},
	} {
		client, server := connect(t, 0, c.handler)
		if _, err := client.Download(t.Context(), Ref{Hash: testkit.Hex(data)}, true, discardScratch{}, nil); err == nil || len(server.Asked()) != c.requests {
			t.Errorf("%s: got %v after %q", name, err, server.Asked())
		}
	}
}

// chunking offers chunks of 64 KiB, has every blob, and takes a PUT for the given one.
func chunking(blob *Blob, patch http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		switch r.Method {
		case http.MethodOptions:
			origin.Status(http.StatusNoContent, "Allow", "PUT, PATCH", "Max-Chunk-Size", fmt.Sprint(smallBody))(w, r)
		case http.MethodHead:
			w.Header().Set("Content-Length", fmt.Sprint(blob.Size))
		case http.MethodPatch:
			patch(w, r)
		case http.MethodPut:
			fmt.Fprintf(w, `{"sha256":%q}`, blob.Hash)
		}
	}
}

func TestChunksOnServersThatSayLittleOrForget(t *testing.T) {
	blob := blobOf(t, testkit.Bytes("chunks", 4*smallBody))
	for name, c := range map[string]struct {
		patch  http.HandlerFunc
		ending string
	}{
		"no ranges and no descriptor": {origin.Status(http.StatusNoContent), "OPTIONS PATCH PATCH PATCH PATCH HEAD"},
		"forgetful":                   {origin.Status(http.StatusNoContent, "Upload-Ranges", "0-0"), "PATCH PUT"},
	} {
		client, server := connect(t, 0, chunking(blob, c.patch))
		d, err := client.Upload(t.Context(), blob, 0, nil)
		if asked := strings.Join(server.Asked(), " "); err != nil || !strings.Contains(d.URL, blob.Hash) || !strings.HasSuffix(asked, c.ending) {
			t.Errorf("%s: got %v, %v after %s", name, d, err, asked)
		}
		var tokens []string
		for _, r := range server.Requests() {
			if token := r.Header.Get("Authorization"); slices.Contains(tokens, token) {
				t.Errorf("%s: a token was used twice, and may have expired", name)
			} else if token != "" {
				tokens = append(tokens, token)
			}
		}
	}
}

func TestChunksThatNeverGetThroughEnd(t *testing.T) {
	blob := blobOf(t, testkit.Bytes("chunks", 4*smallBody))
	for _, status := range []int{http.StatusServiceUnavailable, http.StatusRequestEntityTooLarge, http.StatusConflict} {
		client, _ := connect(t, 0, chunking(blob, origin.Status(status)))
		if _, err := client.Upload(t.Context(), blob, 0, nil); statusOf(err) != status {
			t.Errorf("got %v, want %d", err, status)
		}
	}
}

func TestDeleteWhoseAnswerWasLostIsDone(t *testing.T) {
	c, server := connect(t, 0, origin.InTurn(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, http.NotFound))
	if _, err := c.Delete(t.Context(), c.options.Server, someHash); err != nil {
		t.Fatal(err)
	}
	server.WasAsked(t, "DELETE", "DELETE")
}

func TestDeleteThatMayHaveDroppedTheClaimIsNotWidened(t *testing.T) {
	for _, first := range []http.HandlerFunc{func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, origin.Status(http.StatusBadGateway)} {
		c, server := connect(t, 0, origin.InTurn(first, origin.Status(http.StatusForbidden)))
		if _, err := c.Delete(t.Context(), c.options.Server, someHash); statusOf(err) != http.StatusForbidden || !strings.Contains(err.Error(), "earlier attempt") {
			t.Errorf("got %v", err)
		}
		server.WasAsked(t, "DELETE", "DELETE")
	}
}

func TestReadsUseHTTP2AndUploadsDoNot(t *testing.T) {
	data := testkit.Bytes("blob", 100)
	server := origin.StartTLS(t, true, origin.Serve(data))
	address := testkit.URL(t, server.URL)
	for _, public := range []*url.URL{nil, address} {
		c := New(Options{Server: Server{URL: address, Public: public, TLS: server.ClientTLS()}})
		defer c.Close()
		for kind, transport := range c.httpClient.Transport.(splitTransport).transports {
			if !kind.isLocal {
				transport.TLSClientConfig = server.ClientTLS()
			}
		}
		_, err := c.Download(t.Context(), Ref{Hash: testkit.Hex(data)}, true, discardScratch{}, nil)
		testkit.Must(t, err)
		response, err := c.httpClient.Head(server.URL)
		testkit.Must(t, err)
		testkit.Must(t, response.Body.Close())
		response, err = c.httpClient.Post(server.URL, "text/plain", strings.NewReader("body"))
		testkit.Must(t, err)
		testkit.Must(t, response.Body.Close())
	}
	var got []string
	for _, request := range server.Requests() {
		got = append(got, request.Method+" "+request.Proto)
	}
	if want := slices.Repeat([]string{"GET HTTP/2.0", "HEAD HTTP/1.1", "POST HTTP/1.1"}, 2); !slices.Equal(got, want) {
		t.Errorf("the server got %q", got)
	}
}
