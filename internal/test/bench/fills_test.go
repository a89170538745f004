//go:build linux

package bench

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// coldCount is how many blobs one run fetches, and how many a cache has room for.
const coldCount = 4000

// namedBlob is a blob and the path to ask for it by.
type namedBlob struct {
	path string
	data []byte
}

// startOrigin writes new blobs to a folder, and serves it by nginx on the client's core. The blobs
// overlap in the client's memory, so that comparing an answer costs little.
func startOrigin(b *testing.B, folder string, count, size int) (origin benchServer, blobs []namedBlob) {
	pool := testkit.Bytes("origin", count+size)
	for i := range count {
		data := pool[i : i+size]
		blobs = append(blobs, namedBlob{"/" + testkit.Hex(data), data})
		testkit.WriteFile(b, folder, blobs[i].path, data, time.Now())
	}
	origin = startNginx(b, clientCore, "origin.conf", map[string]string{"FOLDER": folder})
	fetchAll(b, origin.url, blobs) // so that the origin has its files open before the first run
	return origin, blobs
}

// originRequests returns how many requests the origin has had, this one included.
func originRequests(b *testing.B, origin benchServer) (requests int) {
	status := string(at(origin.url).Do("GET", "/status", nil).Is(b, 200).Body)
	_, err := fmt.Sscanf(status, "Active connections: %d\nserver accepts handled requests\n %d %d %d", new(int), new(int), new(int), &requests)
	testkit.Must(b, err)
	return requests
}

// coldCache is a new cache of the origin, with room for coldCount blobs.
type coldCache struct {
	benchServer
	// finish waits until the cache has stored all that it has answered, and has evicted this many
	// blobs. It returns when that was.
	finish func(evicted float64) time.Time
}

// timeWhen polls until a condition holds, and returns when the last poll began. The polls are far
// enough apart to take little from the server.
func timeWhen(b *testing.B, what string, holds func() bool) (when time.Time) {
	testkit.Eventually(b, what, func() bool {
		if !when.IsZero() {
			time.Sleep(10 * time.Millisecond)
		}
		when = time.Now()
		return holds()
	})
	return when
}

func startColdDrupe(b *testing.B, origin benchServer, size int) coldCache {
	const ownFiles = 256 + 16 // the record log has a file for each shard, and there are a few more
	dir := b.TempDir()
	server, drupe := startDrupe(b, dir, "UPSTREAM_SERVERS="+origin.url, fmt.Sprint("MAX_TOTAL_SIZE=", coldCount*size, "B"))
	server.Listed(b, "") // waits for the index
	return coldCache{drupe, func(evicted float64) time.Time {
		server.Metrics(b) // waits for the pending copies, which the first poll would leave untimed
		return timeWhen(b, "Drupe has stored every blob, and removed the old files", func() bool {
			metrics := server.Metrics(b)
			return metrics["drupe_stored_files"] == coldCount && metrics[`drupe_evictions_total{reason="full"}`] == evicted &&
				countFiles(b, dir) <= coldCount+ownFiles
		})
	}}
}

// startColdNginx starts nginx's proxy_cache. Its cache manager evicts only every 10 s, so finish
// reloads nginx, which starts a manager at once. The evictions are then timed, and the wait is not.
func startColdNginx(b *testing.B, origin benchServer, size int) coldCache {
	const block, headers = 4096, 1024 // nginx counts a file's blocks, and keeps the headers in the file
	folder, fileSize := b.TempDir(), (size+headers+block-1)/block*block
	nginx := startNginx(b, serverCore, "proxy.conf", map[string]string{"FOLDER": folder, "ORIGIN": origin.address(), "MAX_SIZE": fmt.Sprint(coldCount*fileSize + block)})
	return coldCache{nginx, func(evicted float64) time.Time {
		if evicted == 0 {
			return time.Now()
		}
		testkit.Must(b, syscall.Kill(nginx.pid, syscall.SIGHUP))
		when := timeWhen(b, "nginx has evicted the old blobs", func() bool { return countFiles(b, folder) <= coldCount })
		// The old worker closes its connections as it leaves, and must not be given new ones.
		testkit.Eventually(b, "nginx's old processes have left", func() bool { return len(children(b, nginx.pid)) <= 3 })
		return when
	}}
}

func countFiles(b *testing.B, folder string) (count int) {
	testkit.Must(b, filepath.WalkDir(folder, func(_ string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) { // the server has just removed the folder
			return nil
		}
		if err == nil && !entry.IsDir() {
			count++
		}
		return err
	}))
	return count
}

// fillRates is the blobs a second of one run, until the last was answered and until it was stored.
type fillRates struct{ answered, stored float64 }

// fill times the fetch of blobs that the cache lacks, and then checks that it has kept them all.
func (c coldCache) fill(b *testing.B, origin benchServer, blobs []namedBlob, evicted float64) fillRates {
	defer pinThread(b, clientCore)()
	syscall.Sync()
	start := time.Now()
	fetchAll(b, c.url, blobs)
	answered := time.Since(start)
	stored := c.finish(evicted).Sub(start)

	before := originRequests(b, origin)
	fetchAll(b, c.url, blobs)
	if lost := originRequests(b, origin) - before - 1; lost != 0 {
		b.Fatalf("%s did not keep %d of the blobs", c.name, lost)
	}
	return fillRates{coldCount / answered.Seconds(), coldCount / stored.Seconds()}
}

// awaitFreeInodes waits until files that were removed no longer slow the making of new ones. ext4
// without a journal steps over each inode that was freed in the last 5 s, or is not yet written.
func awaitFreeInodes() {
	waited := time.After(5 * time.Second)
	syscall.Sync()
	<-waited
}

// cold compares the rate at which Drupe and nginx fill their caches. A run is long, so there are
// fewer than for other loads.
func (t *table) cold(b *testing.B) {
	b.Run("30KB", func(b *testing.B) { t.coldOfSize(b, 30, min(*runCount, 5)) })
	b.Run("300KB", func(b *testing.B) { t.coldOfSize(b, 300, min(*runCount, 3)) })
}

// coldOfSize is one case of cold. In each run a new cache is filled, and then gets as many blobs
// again, each of which evicts one.
func (t *table) coldOfSize(b *testing.B, sizeKB, runs int) {
	origin, blobs := startOrigin(b, b.TempDir(), 2*coldCount, sizeKB*1000)
	var empty, full [2][]fillRates
	for range runs {
		for i, start := range []func(*testing.B, benchServer, int) coldCache{startColdDrupe, startColdNginx} {
			// The sub-benchmark ends the server, and removes its files.
			ok := b.Run([]string{"drupe", "nginx"}[i], func(b *testing.B) {
				awaitFreeInodes()
				cache := start(b, origin, sizeKB*1000)
				empty[i] = append(empty[i], cache.fill(b, origin, blobs[:coldCount], 0))
				full[i] = append(full[i], cache.fill(b, origin, blobs[coldCount:], coldCount))
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(empty[i][len(empty[i])-1].stored, "empty/s")
				b.ReportMetric(full[i][len(full[i])-1].stored, "full/s")
			})
			if !ok {
				return
			}
		}
	}
	if empty[0] == nil || empty[1] == nil { // -bench chose one server
		return
	}
	add := func(work string, rates [2][]fillRates) {
		var stored [2]float64
		var cells [2]string
		for i := range rates {
			stored[i] = medianOf(rates[i], func(r fillRates) float64 { return r.stored })
			cells[i] = quantity(stored[i], "/s")
			if answered := medianOf(rates[i], func(r fillRates) float64 { return r.answered }); answered > stored[i]*1.01 {
				cells[i] += " (answers alone " + quantity(answered, "/s)")
			}
		}
		t.add(b, work, cells[0], "nginx "+cells[1], stored[0]/stored[1], atLeast(0.6))
	}
	add(fmt.Sprintf("Cold blobs of %d KB", sizeKB), empty)
	add(fmt.Sprintf("Cold blobs of %d KB, full store", sizeKB), full)
}
