package bench

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// BenchmarkColdBlob reports the median time that a client waits for bytes of a
// 64 MiB blob that is not held. Each fill stops at 2 MiB, so that only the cache's
// own handling of the request can be fast.
func BenchmarkColdBlob(b *testing.B) {
	const size, filled = 64 << 20, 2 << 20
	serve := origin.Serve(testkit.Bytes("cold", size))
	slow := origin.Pause(filled, nil, serve)
	cutOnce := func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") == "" {
			origin.Cut(filled, serve)(w, r)
		} else {
			slow(w, r)
		}
	}
	for _, c := range []struct {
		name, byteRange string
		read            int64
		sources         []http.HandlerFunc
	}{
		{"first-byte", "", 1, []http.HandlerFunc{slow}},
		{"bytes=0-1", "bytes=0-1", 2, []http.HandlerFunc{slow}},
		{"middle", fmt.Sprintf("bytes=%d-", size/2), 1, []http.HandlerFunc{slow}},
		{"tail", "bytes=-65536", 65536, []http.HandlerFunc{slow}},
		{"silent-source", "", 1, []http.HandlerFunc{origin.Hang, slow}},
		{"past-a-cut", "", filled + 1, []http.HandlerFunc{cutOnce}},
		{"past-a-stall", "", filled + 1, []http.HandlerFunc{slow, slow}},
	} {
		b.Run(c.name, func(b *testing.B) {
			server := launch.Start(b, b.TempDir(), "FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED=public", "UPSTREAM_ALLOW_NETS=127.0.0.1")
			var waits []time.Duration
			for b.Loop() {
				// New sources each time, or the cache would learn to pass over the bad ones.
				url := fmt.Sprintf("%s/%064d?", server.URL, len(waits))
				for _, handler := range c.sources {
					url += "&xs=" + origin.Start(b, handler).URL
				}
				waits = append(waits, timeRead(b, url, c.byteRange, c.read))
			}
			slices.Sort(waits)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(waits[len(waits)/2].Seconds()*1000, "median-ms")
		})
	}
}

// timeRead returns the time from sending a GET until count bytes of its body have come.
func timeRead(b *testing.B, url, byteRange string, count int64) time.Duration {
	request, err := http.NewRequestWithContext(b.Context(), "GET", url, nil)
	testkit.Must(b, err)
	request.Header.Set("Range", byteRange)
	start := time.Now()
	response, err := http.DefaultClient.Do(request)
	testkit.Must(b, err)
	defer response.Body.Close()
	if _, err = io.CopyN(io.Discard, response.Body, count); err != nil || response.StatusCode > 206 {
		b.Fatalf("got %s: %v", response.Status, err)
	}
	return time.Since(start)
}
