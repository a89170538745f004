//go:build linux

package proof

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// scrubEverySecond is a setting for a period of about one second.
const scrubEverySecond = "SCRUB_DAYS=0.00001"

// rot flips a bit in a blob's file as a failing disk would, leaving its size and mtime.
func rot(t *testing.T, dir string, data []byte) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "files", testkit.ShardPath(data, "*")))
	must(t, err)
	stat, err := os.Stat(paths[0])
	must(t, err)
	rotten := append([]byte{data[0] ^ 1}, data[1:]...)
	testkit.WriteFile(t, dir, "rotten", rotten, stat.ModTime())
	must(t, os.Rename(filepath.Join(dir, "rotten"), paths[0]))
}

func awaitMetric(t *testing.T, server *launch.Server, name string, want float64) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(name, " is ", want), func() bool { return server.Metrics(t)["drupe_"+name] == want })
}

func TestScrubFindsRotAndEachKindOfSourceHealsIt(t *testing.T) {
	data := testkit.Bytes("rots", 2<<20)
	for name, settings := range map[string]func(*testing.T) []string{
		"bucket": func(t *testing.T) []string { return gateway.Start(t).Settings() },
		"upstream": func(t *testing.T) []string {
			return []string{"UPSTREAM_MODE=redirect", "UPSTREAM_SERVERS=" + origin.Start(t, origin.Lie(data)).URL + "," + origin.Start(t, origin.Hold(data)).URL}
		},
		"owner's server": func(t *testing.T) []string {
			self := fmt.Sprint("127.0.0.1:", testkit.FreePort(t))
			lists := relay.Start(t, nil,
				relay.Servers(alice, time.Now(), "http://"+self, origin.Start(t, origin.Lie(data)).URL),
				relay.Servers(bob, time.Now(), origin.Start(t, origin.Hold(data)).URL))
			return []string{"BIND_ADDR=" + self, "NOSTR_RELAYS=" + lists.URL, "UPSTREAM_ALLOW_NETS=127.0.0.1/32"}
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			server := launch.Start(t, dir, append(settings(t), scrubEverySecond, "MAX_UPSTREAM_DOWNLOAD_SIZE_MB=1")...)
			server.Put(alice, data, "Content-Type", "video/mp4").Is(t, 201)
			server.Put(bob, data, "Content-Type", "video/mp4").Is(t, 200)
			rot(t, dir, data)
			awaitMetric(t, server, "healed_total", 1)

			if !serves(t, server, data) || server.Get(data).Header.Get("Content-Type") != "video/mp4" || len(server.Listed(t, alice)) != 1 || len(server.Listed(t, bob)) != 1 {
				t.Error("the blob is not served, or has lost its type or an owner")
			}
			var stats struct {
				Integrity struct {
					Checked, Damaged struct{ Count, Bytes int }
					Found, Healed    int
					Finished         int64 `json:"scrub_finished"`
				}
			}
			testkit.Eventually(t, "the pass that found it has ended", func() bool {
				before := stats.Integrity.Finished
				must(t, json.Unmarshal(server.Do("GET", "/_stats", nil).Is(t, 200).Body, &stats))
				return before != 0 && stats.Integrity.Finished > before
			})
			if got := stats.Integrity; got.Found != 1 || got.Healed != 1 || got.Damaged.Count != 0 || got.Checked.Bytes < len(data) {
				t.Errorf("got %+v", got)
			}
			server.Kill()
			if log, _ := server.Wait(); !strings.Contains(log, `"checked":1,"size":"2 MB","damaged":1,`) || strings.Contains(log, "cannot heal") {
				t.Errorf("the log is:\n%s", log)
			}
		})
	}
}

func TestRotWithNoSourceWaitsForAStartThatHasOne(t *testing.T) {
	dir, data := t.TempDir(), testkit.Bytes("rots", 1000)
	server := launch.Start(t, dir, scrubEverySecond)
	server.Put(alice, data).Is(t, 201)
	rot(t, dir, data)
	if awaitMetric(t, server, "damaged_files", 1); serves(t, server, data) || len(server.Listed(t, alice)) != 1 {
		t.Error("the damaged blob is served, or is not listed")
	}
	server.Kill()

	server = launch.Start(t, dir, "SCRUB_DAYS=0", "UPSTREAM_SERVERS="+origin.Start(t, origin.Hold(data)).URL)
	if awaitMetric(t, server, "healed_total", 1); !serves(t, server, data) || len(server.Listed(t, alice)) != 1 {
		t.Error("the blob is not served, or has lost its owner")
	}
}
