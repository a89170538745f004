package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestStatsAndMetricsCountWhatHappened(t *testing.T) {
	first, second, remote := testkit.Bytes("first", 3<<20), testkit.Bytes("second", 1000), testkit.Bytes("remote", 500)
	source := origin.Start(t, origin.Hold(remote))
	server := launch.Start(t, t.TempDir(), "MAX_TOTAL_FILES=2", "RATE_LIMIT_PER_MINUTE=1",
		"UPSTREAM_SERVERS="+strings.Replace(source.URL, "//", "//me:hunter2@", 1)+","+source.URL)
	server.Put(alice, first).Is(t, 201)
	server.Patch(alice, second, 0, 600).Is(t, 204)
	server.Patch(alice, second, 600, 1000).Is(t, 200)
	server.Patch(alice, photo, 0, 7).Is(t, 204)
	server.Get(first).Is(t, 200)
	server.Get(second, "Range", "bytes=0-9").Is(t, 206)
	server.Do("HEAD", "/"+testkit.Hex(second), nil).Is(t, 200)
	server.Get(remote, "X-Forwarded-For", "198.51.100.1").Is(t, 200)
	server.Do("GET", "/list", nil, "X-Forwarded-For", "198.51.100.1").Is(t, 429)
	server.Get(video, "X-Forwarded-For", "198.51.100.1").Is(t, 429)

	received, sent := float64(len(first)+1007), float64(len(first)+510)
	metrics := server.Metrics(t)
	for name, want := range map[string]float64{
		"uploads_total": 2, "downloads_total": 3, "received_bytes_total": received, "sent_bytes_total": sent, "hit_bytes_total": sent - 500,
		"hits_total": 3, "misses_total": 1, "rate_limited_total": 2, "connections": 1,
		"stored_files": 2, "stored_bytes": 1500, "unfinished_uploads": 1, "unfinished_bytes": 7,
		`evictions_total{reason="full"}`: 1, `evicted_bytes_total{reason="full"}`: float64(len(first)),
		`requests_total{route="chunk",status="204"}`: 2, `requests_total{route="list",status="429"}`: 1,
		`request_duration_seconds_count{route="blob"}`:                      5,
		`upstream_requests_total{position="1",server="` + source.URL + `"}`: 1,
	} {
		if got := metrics["drupe_"+name]; got != want {
			t.Errorf("%s is %g, want %g", name, got, want)
		}
	}
	page, err := os.ReadFile("../../../docs/monitoring.md")
	must(t, err)
	for series := range metrics {
		name, _, _ := strings.Cut(series, "{")
		if name, ours := strings.CutPrefix(name, "drupe_"); ours && !strings.HasPrefix(name, "request_duration") {
			mustMention(t, string(page), "`"+name+"`")
		}
	}

	var stats struct {
		Stats, Cache map[string]float64
		Up           float64 `json:"upload_throughput"`
		Down         float64 `json:"download_throughput"`
		Uptime       float64 `json:"uptime_seconds"`
	}
	must(t, json.Unmarshal(server.Do("GET", "/_stats", nil).Is(t, 200).Body, &stats))
	counts := fmt.Sprint(stats.Stats["files_uploaded"], stats.Stats["files_downloaded"], stats.Cache["hit_ratio"], stats.Cache["evictions"])
	isRateOf := func(total, rate, mbps float64) bool {
		return rate <= total && rate >= total/(stats.Uptime+1)-1 && mbps*125_000-rate > -1 && mbps*125_000-rate < 2
	}
	if counts != "2 3 0.75 1" || !isRateOf(received, stats.Up, stats.Stats["upload_throughput_mbps"]) || !isRateOf(sent, stats.Down, stats.Stats["download_throughput_mbps"]) {
		t.Errorf("got %+v", stats)
	}
}

func TestAccessLogHasEachRequestAndNoSecret(t *testing.T) {
	for _, on := range []bool{true, false} {
		server := launch.Start(t, t.TempDir(), fmt.Sprint("ACCESS_LOG=", on))
		server.Put(alice, photo, "X-Forwarded-For", "198.51.100.1").Is(t, 201)
		server.Do("GET", "/"+testkit.Hex(photo)+"?xs=http://me:hunter2@a.example", nil, "Range", "bytes=0-9", "User-Agent", "caf\xe9").Is(t, 206)
		server.Do("GET", "/list/%1b"+alice.Nsec(), nil).Is(t, 400)
		server.Do("HEAD", "/", nil).Is(t, 200) // on the same connection, so the others have been logged
		server.Kill()
		log, _ := server.Wait()
		if on {
			mustMention(t, log, fmt.Sprintf(`"client":"198.51.100.1","status":201,"received":%d,`, len(photo)),
				`"status":206,"received":0,"sent":10,`, `"cache":"hit","agent":"caf?"`, `"path":"/list/?`, `"reason":"the key `)
		}
		if strings.Contains(log, `"client"`) != on || strings.Contains(log, "hunter2") || strings.Contains(log, alice.Nsec()[5:]) || strings.Contains(log, "eyJ") {
			t.Errorf("with ACCESS_LOG=%t the log is:\n%s", on, log)
		}
	}
}

func TestVerifyNamesDamageBesideARunningServer(t *testing.T) {
	dir := t.TempDir()
	mustMention(t, run(t, dir, 1, []string{"verify"}), "STORAGE_PATH")
	mustMention(t, run(t, dir, 1, []string{"verify", "--storage-path=."}), "not a storage folder")
	server := launch.Start(t, dir)
	upload(t, server, photo)
	upload(t, server, video)
	mustMention(t, run(t, dir, 0, []string{"verify"}), "checked 2 files", "0 damaged")

	path := testkit.ShardPath(photo, ".jpg")
	must(t, os.WriteFile(filepath.Join(dir, "files", path), make([]byte, len(photo)), 0o644))
	mustMention(t, run(t, dir, 1, []string{"verify"}), "damaged: "+path+"\n", "--repair")
	mustMention(t, run(t, t.TempDir(), 0, []string{"verify", "--repair"}, "STORAGE_PATH="+filepath.Join(dir, "files")), "moved to damaged/", "1 set aside")
	if serves(t, server, photo) || !serves(t, server, video) {
		t.Error("the server does not hold exactly the sound blob")
	}
	server.Put(alice, photo).Is(t, 200) // the damaged blob has kept its record
	mustMention(t, run(t, dir, 0, []string{"verify"}), "checked 2 files", "0 damaged")
}

func TestRemovedOrTruncatedFileBecomesAMiss(t *testing.T) {
	dir, source := t.TempDir(), origin.Start(t, origin.Hold(photo))
	server := launch.Start(t, dir, "UPSTREAM_SERVERS="+source.URL)
	// expectAfter damages both files, and checks that only the blob which the source has is served.
	expectAfter := func(damage func(string) error, counted int) {
		server.Put(alice, photo)
		upload(t, server, video)
		must(t, damage(filepath.Join(dir, "files", testkit.ShardPath(photo, ".jpg"))))
		must(t, damage(filepath.Join(dir, "files", testkit.ShardPath(video, ".mp4"))))
		if !serves(t, server, photo) || serves(t, server, video) || server.Metrics(t)["drupe_stored_bytes"] != float64(counted) {
			t.Error("the server does not hold exactly the blob that it could fetch again")
		}
	}
	expectAfter(os.Remove, len(photo))
	server.Get(video).Is(t, 404)
	source.WasAsked(t, "GET", "GET") // the absent one is remembered
	// A damaged upload still counts, since it waits to be healed.
	expectAfter(func(path string) error { return os.Truncate(path, 100) }, len(photo)+len(video))
}
