//go:build linux

package bench

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const uploader = testkit.Key("bench")

// BenchmarkBucket measures what docs/performance.md says of nodes with a bucket, and fails on a missed target.
func BenchmarkBucket(b *testing.B) {
	var t table
	defer func() { fmt.Printf("\n%s\n", &t) }()
	b.Run("hot", t.hotWithBucket)
	b.Run("spread", t.propagation)
	b.Run("outage", t.outage)
	b.Run("large", t.largeThroughBucket)
	b.Run("full-scan", t.fullScan)
}

// hotWithBucket compares the rate of hits on a node that has a bucket with that on one that has
// none.
func (t *table) hotWithBucket(b *testing.B) {
	node, with := startDrupe(b, b.TempDir(), gateway.Start(b).Settings()...)
	alone, without := startDrupe(b, b.TempDir())
	without.name = "With no bucket"
	for _, size := range []int{4 << 10, 256 << 10} {
		data := testkit.Bytes("hot", size)
		node.Put(uploader, data).Is(b, 201)
		alone.Put(uploader, data).Is(b, 201)
		l := wrkLoad(b, "/"+testkit.Hex(data))
		if size == 4<<10 { // where wrk would be the bottleneck
			l = epollLoad("GET", "/"+testkit.Hex(data), 200, data)
		}
		t.compare(b, fmt.Sprintf("With a bucket: hot `GET`, %d KiB", size>>10), runInterleaved(b, []benchServer{with, without}, l, 1), requestRate, atLeast(0.95))
	}
}

func secondsUntil(b *testing.B, holds func() bool) float64 {
	began := time.Now()
	testkit.Eventually(b, "the node has caught up", holds)
	return time.Since(began).Seconds()
}

// propagation measures how long an upload or a delete on one node takes to show on another.
func (t *table) propagation(b *testing.B) {
	bucket := gateway.Start(b)
	first, second := launch.Start(b, b.TempDir(), bucket.Settings()...), launch.Start(b, b.TempDir(), bucket.Settings()...)
	var delays []float64
	for i := range *runCount {
		data := fmt.Append(nil, i)
		first.Put(uploader, data).Is(b, 201)
		delays = append(delays, secondsUntil(b, func() bool { return len(second.Listed(b, uploader)) == 1 }))
		second.Get(data).Is(b, 200)
		first.Delete(uploader, data).Is(b, 204)
		delays = append(delays, secondsUntil(b, func() bool { return second.Get(data).Status == 404 }))
	}
	t.add(b, "With a bucket: longest until another node sees an upload or a delete", "Median "+quantity(median(delays), " s"), "", slices.Max(delays), atMost(10).in(" s"))
}

// outage measures how long a node takes to answer 503 when the bucket goes silent, and to recover.
func (t *table) outage(b *testing.B) {
	bucket := gateway.Start(b)
	node := launch.Start(b, b.TempDir(), bucket.Settings()...)
	var refusals, recoveries []float64
	for i := range 2 * *runCount {
		data := fmt.Append(nil, i)
		bucket.Pause()
		began := time.Now()
		if i%2 == 0 {
			node.Get(data).Is(b, 503)
		} else {
			node.Put(uploader, data).Is(b, 503)
		}
		refusals = append(refusals, time.Since(began).Seconds())
		bucket.Resume()
		recoveries = append(recoveries, secondsUntil(b, func() bool { return node.Get([]byte("absent")).Status == 404 }))
	}
	t.add(b, "With a bucket: longest until a frozen store gives 503", "Recovers in "+quantity(slices.Max(recoveries), " s"), "", slices.Max(refusals), atMost(5).in(" s"))
}

// largeThroughBucket measures the memory that an upload and a cold read of 2 GiB add.
func (t *table) largeThroughBucket(b *testing.B) {
	const size = 2 << 30
	contents := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }
	hasher := sha256.New()
	_, err := io.Copy(hasher, contents())
	testkit.Must(b, err)
	hash, bucket := hex.EncodeToString(hasher.Sum(nil)), gateway.Start(b)
	for _, step := range []struct {
		what, method, path string
		body               io.Reader
	}{{"an upload", "PUT", "/upload", contents()}, {"a cold read", "GET", "/" + hash, nil}} {
		node := launch.Start(b, b.TempDir(), bucket.Settings()...)
		idle, began := residentMB(b, node, "VmRSS:"), time.Now()
		request, err := http.NewRequestWithContext(b.Context(), step.method, node.URL+step.path, step.body)
		testkit.Must(b, err)
		request.Header.Set("Authorization", uploader.Token(time.Now(), "upload", hash))
		response, err := http.DefaultClient.Do(request)
		testkit.Must(b, err)
		_, err = io.Copy(io.Discard, response.Body)
		if _ = response.Body.Close(); err != nil || response.StatusCode > 201 {
			b.Fatal(response.Status, err)
		}
		t.add(b, "With a bucket: memory added by "+step.what+" of 2 GiB", "Takes "+quantity(time.Since(began).Seconds(), " s"), "", residentMB(b, node, "VmHWM:")-idle, atMost(32).in(" MB"))
		node.Kill()
	}
}

// fullScan measures a new node's start on a bucket of 200,000 blobs. It writes the objects as
// files, which is much faster than uploading them.
func (t *table) fullScan(b *testing.B) {
	const blobs = 200_000
	bucket, dir, now := gateway.Start(b), b.TempDir(), time.Now()
	var last []byte
	for i := range blobs {
		last = fmt.Append(nil, i)
		claim := fmt.Sprintf("%s_%d_0_dGV4dC9wbGFpbg", testkit.Hex(fmt.Append(nil, "owner", i%1000)), now.UnixNano()+int64(i))
		testkit.WriteFile(b, bucket.Dir, testkit.ShardPath(last, ".txt"), last, now)
		testkit.WriteFile(b, bucket.Dir, filepath.Join(".drupe/claims", testkit.ShardPath(last, ""), claim), nil, now)
	}
	began := time.Now()
	node := launch.Start(b, dir, bucket.Settings()...)
	node.Get(last).Is(b, 200)
	first := time.Since(began)
	for node.Metrics(b)["drupe_bucket_files"] != blobs {
		if time.Since(began) > 10*time.Minute {
			b.Fatal("gave up waiting until the node has scanned the bucket")
		}
		time.Sleep(100 * time.Millisecond)
	}
	index, err := os.Stat(filepath.Join(dir, "files", ".drupe", "index.db"))
	testkit.Must(b, err)
	scan := fmt.Sprintf("Scans all in %.0f s, with %.0f s of CPU, %d bytes of index for each blob and %.0f MB of heap",
		time.Since(began).Seconds(), cpuTime(b, node.Process.Pid).Seconds(), index.Size()/blobs, node.Metrics(b)["go_memstats_heap_sys_bytes"]/(1<<20))
	t.add(b, "With a bucket: a new node's first blob of 200,000", scan, "", first.Seconds(), atMost(5).in(" s"))
}
