package bench

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestMain(m *testing.M) { os.Exit(launch.Main(m)) }

// BenchmarkUploadMemory fails if a 4 GiB upload adds 32 MB or more to the
// server's resident memory. It needs Linux, and that much free disk.
func BenchmarkUploadMemory(b *testing.B) {
	const size, targetMB = 4 << 30, 32
	contents := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }
	hasher := sha256.New()
	_, err := io.Copy(hasher, contents())
	testkit.Must(b, err)
	token := testkit.Key("bench").Token(time.Now(), "upload", hex.EncodeToString(hasher.Sum(nil)))

	for name, length := range map[string]int64{"with-length": size, "chunked": -1} {
		b.Run(name, func(b *testing.B) {
			server := launch.Start(b, b.TempDir())
			idle := residentMB(b, server, "VmRSS:")
			b.SetBytes(size)
			for b.Loop() {
				request, err := http.NewRequestWithContext(b.Context(), "PUT", server.URL+"/upload", contents())
				testkit.Must(b, err)
				request.ContentLength = length
				request.Header.Set("Authorization", token)
				response, err := http.DefaultClient.Do(request)
				testkit.Must(b, err)
				if _ = response.Body.Close(); response.StatusCode > 201 {
					b.Fatalf("got %s: %s", response.Status, response.Header.Get("X-Reason"))
				}
			}
			added := residentMB(b, server, "VmHWM:") - idle
			b.ReportMetric(idle, "idle-MB")
			b.ReportMetric(added, "added-MB")
			if added >= targetMB {
				b.Errorf("the upload added %.1f MB, and the target is under %d", added, targetMB)
			}
		})
	}
}

// BenchmarkChunkedUpload sends 4 GiB as nostube does, in chunks of 10 MiB and two at once. It
// fails if any chunk waits 15 s for its answer, which is the shortest time-out of a known client.
func BenchmarkChunkedUpload(b *testing.B) {
	const chunkSize, chunks, target = 10 << 20, 410, 15 * time.Second
	chunk, hasher := testkit.Bytes("chunk", chunkSize), sha256.New()
	for range chunks {
		hasher.Write(chunk)
	}
	hash := hex.EncodeToString(hasher.Sum(nil))
	token := testkit.Key("bench").Token(time.Now(), "upload", hash)

	for _, order := range []string{"forwards", "backwards", "killed-before-the-last"} {
		b.Run(order, func(b *testing.B) {
			b.SetBytes(chunkSize * chunks)
			for b.Loop() {
				dir := b.TempDir()
				server := launch.Start(b, dir)
				before := residentMB(b, server, "VmRSS:")
				send := func(i, want int) time.Duration {
					if order == "backwards" {
						i = chunks - 1 - i
					}
					start := time.Now()
					got := server.Do("PATCH", "/upload", chunk, "Authorization", token, "X-SHA-256", hash,
						"Upload-Length", fmt.Sprint(chunkSize*chunks), "Upload-Offset", fmt.Sprint(chunkSize*i))
					if got.Status != want || time.Since(start) >= target {
						b.Errorf("chunk %d got %v after %v", i, got, time.Since(start))
					}
					return time.Since(start)
				}
				var senders sync.WaitGroup
				for first := range 2 {
					senders.Go(func() {
						for i := first; i < chunks-1; i += 2 {
							send(i, 204)
						}
					})
				}
				if senders.Wait(); order == "killed-before-the-last" {
					server.Kill()
					server = launch.Start(b, dir)
				}
				b.ReportMetric(send(chunks-1, 200).Seconds(), "last-chunk-s")
				b.ReportMetric(residentMB(b, server, "VmHWM:")-before, "added-MB")
			}
		})
	}
}

func residentMB(b *testing.B, server *launch.Server, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", server.Process.Pid))
	testkit.Must(b, err)
	return numberAfter(b, string(status), field) / 1024
}

func numberAfter(b *testing.B, text, label string) (number float64) {
	_, rest, _ := strings.Cut(text, label)
	if _, err := fmt.Sscan(rest, &number); err != nil {
		b.Fatalf("no number after %q in %s", label, text)
	}
	return number
}
