//go:build linux

package proof

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// A kill loses no written byte, so the test does to the copies what a power loss could.
func TestUnsyncedCopiesThatAPowerLossSpoilsAreNeitherServedNorUploads(t *testing.T) {
	var blobs [][]byte
	for i := range 400 {
		blobs = append(blobs, testkit.Bytes(fmt.Sprint(i), 3000))
	}
	upload, source := testkit.Bytes("upload", 3000), origin.Start(t, origin.Hold(blobs...))
	for _, lost := range []string{"nothing", "the last commits"} {
		t.Run(lost, func(t *testing.T) {
			dir, earlier := t.TempDir(), t.TempDir()
			folder := filepath.Join(dir, "files")
			state := filepath.Join(folder, ".drupe")
			server := launch.Start(t, dir)
			server.Put(alice, upload).Is(t, 201)
			server.Kill()
			must(t, os.CopyFS(earlier, os.DirFS(state)))

			server = launch.Start(t, dir, "UPSTREAM_SERVERS="+source.URL)
			var clients sync.WaitGroup
			var next atomic.Int64
			for range 8 {
				clients.Go(func() {
					for i := int(next.Add(1)); i < len(blobs) && server.Get(blobs[i]).Status == 200; {
						i = int(next.Add(1))
					}
				})
			}
			testkit.Eventually(t, "some copies are stored", func() bool { return server.Metrics(t)["drupe_stored_files"] > 100 })
			server.Kill()
			clients.Wait()
			if lost != "nothing" {
				must(t, os.RemoveAll(state))
				must(t, os.CopyFS(state, os.DirFS(earlier)))
			}

			spoilt, intact := map[int]bool{}, 0
			for i, data := range blobs {
				path := filepath.Join(folder, testkit.ShardPath(data, ".bin"))
				stat, err := os.Stat(path)
				switch {
				case err != nil:
					spoilt[i] = true
				case i%4 == 0:
					intact++
				default: // cut short, emptied or zeroed, with its mtime
					spoilt[i] = true
					must(t, os.WriteFile(path, [][]byte{data[:1000], nil, make([]byte, len(data))}[i%4-1], 0))
					must(t, os.Chtimes(path, time.Time{}, stat.ModTime()))
				}
			}

			server = launch.Start(t, dir)
			for i, data := range blobs {
				if serves(t, server, data) == spoilt[i] {
					t.Fatalf("blob %d is served, or is intact and is not", i)
				}
			}
			if listed := awaitAgreement(t, server, folder); len(listed) != intact+1 {
				t.Fatalf("%d blobs are listed, want %d", len(listed), intact+1)
			}
			server.Kill()

			// An age limit for copies alone removes all but the upload.
			server = launch.Start(t, dir, "MAX_CACHE_AGE_DAYS=0.00001")
			testkit.Eventually(t, "only the upload is listed", func() bool { return len(server.Listed(t, "")) == 1 })
			expectOwned(t, server, alice, upload)
		})
	}
}
