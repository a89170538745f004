package bench

import (
	"bytes"
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var slowFor = flag.Duration("slow", 3*time.Second, "how long BenchmarkSlowTransfers drags each one out")

// slowStream is a reader that gives step bytes each second until its deadline, and then the rest
// at full speed.
type slowStream struct {
	io.Reader
	step, left int
	until      time.Time
}

func (d *slowStream) Read(p []byte) (int, error) {
	if time.Now().After(d.until) {
		return d.Reader.Read(p)
	}
	if d.left == 0 {
		time.Sleep(time.Second)
		d.left = d.step
	}
	n, err := d.Reader.Read(p[:min(len(p), d.left)])
	d.left -= n
	return n, err
}

// BenchmarkSlowTransfers fails if an upload at 100 bytes a second, or a download at
// 8 KiB a second from its start or after a burst, is cut. It has the real time-outs, with TLS and without.
func BenchmarkSlowTransfers(b *testing.B) {
	const playerBuffer = 40 << 20
	seconds := int(slowFor.Seconds())
	up, down := testkit.Bytes("up", 100*seconds+1), testkit.Bytes("down", 8<<10*seconds+2*playerBuffer)
	for b.Loop() {
		var transfers errgroup.Group
		for _, scheme := range []string{"http", "https"} {
			server := launch.Start(b, b.TempDir(), "FEATURE_UPLOAD_ENABLED=open", fmt.Sprint("ENABLE_HTTPS=", scheme == "https"))
			server.URL = strings.Replace(server.URL, "http", scheme, 1)
			server.Client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
			server.Do("PUT", "/upload", down).Is(b, 201)
			until := time.Now().Add(*slowFor)
			transfers.Go(func() error {
				request, _ := http.NewRequest("PUT", server.URL+"/upload", &slowStream{Reader: bytes.NewReader(up), step: 100, until: until})
				response, err := server.Client.Do(request)
				if err != nil || response.Body.Close() != nil || !bytes.Equal(server.Get(up).Body, up) {
					return fmt.Errorf("the upload by %s is not stored: %w", scheme, err)
				}
				return nil
			})
			for _, burst := range []int64{0, playerBuffer} {
				transfers.Go(func() error {
					response, err := server.Client.Get(server.URL + "/" + testkit.Hex(down))
					if err != nil {
						return err
					}
					defer response.Body.Close()
					got, err := io.ReadAll(io.MultiReader(io.LimitReader(response.Body, burst), &slowStream{Reader: response.Body, step: 8 << 10, until: until}))
					if !bytes.Equal(got, down) {
						return fmt.Errorf("the download by %s with a burst of %d ended after %d bytes: %w", scheme, burst, len(got), err)
					}
					return nil
				})
			}
		}
		testkit.Must(b, transfers.Wait())
	}
}
