// Package bench holds the benchmarks of the built binary.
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
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/launch"
	"github.com/drupe-cache/drupe/internal/testkit"
)

var binary string

func TestMain(m *testing.M) { os.Exit(launch.Main(m, &binary)) }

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
			server := launch.Start(b, binary, b.TempDir())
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

func residentMB(b *testing.B, server *launch.Server, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", server.Process.Pid))
	testkit.Must(b, err)
	_, rest, _ := strings.Cut(string(status), field)
	var kilobytes float64
	_, err = fmt.Sscan(rest, &kilobytes)
	testkit.Must(b, err)
	return kilobytes / 1024
}
