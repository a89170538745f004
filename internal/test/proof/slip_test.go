//go:build linux

package proof

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// uploadMany has Alice upload blobs of one size, and returns them.
func uploadMany(t *testing.T, server *launch.Server, count, size int) (blobs [][]byte) {
	for i := range count {
		blobs = append(blobs, testkit.Bytes(fmt.Sprint("upload ", i), size))
		server.Put(alice, blobs[i]).Is(t, 201)
	}
	return blobs
}

func awaitListed(t *testing.T, server *launch.Server, count int) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint("Alice has ", count, " blobs"), func() bool { return len(server.Listed(t, alice)) == count })
}

func TestTypoInALimitIsToldAndUndone(t *testing.T) {
	dir := t.TempDir()
	server := launch.Start(t, dir, "MAX_TOTAL_SIZE=2GB")
	blobs := uploadMany(t, server, 20, 1<<20)
	before := server.Do("GET", "/list/"+alice.Hex(), nil).Body
	before = []byte(strings.ReplaceAll(string(before), server.URL, ""))
	server.Kill()

	server = launch.Start(t, dir, "MAX_TOTAL_SIZE=2")
	awaitListed(t, server, 2)
	server.Get(blobs[0]).Is(t, 404)
	must(t, server.Process.Signal(syscall.SIGTERM))
	if log, _ := server.Wait(); !strings.Contains(log, "has removed 18 uploads (18 MB)") || !strings.Contains(log, "raise MAX_TOTAL_SIZE") {
		t.Errorf("the log is %s", log)
	}

	server = launch.Start(t, dir, "MAX_TOTAL_SIZE=2GB")
	awaitListed(t, server, 20)
	expectOwned(t, server, alice, blobs...)
	if after := server.Do("GET", "/list/"+alice.Hex(), nil).Body; strings.ReplaceAll(string(after), server.URL, "") != string(before) {
		t.Errorf("the list went from %s to %s", before, after)
	}
}

func TestKillsWhileTheTrashFillsOrEmptiesLoseNothing(t *testing.T) {
	dir, random := t.TempDir(), rand.New(rand.NewPCG(24242, 1))
	server := launch.Start(t, dir)
	blobs := uploadMany(t, server, 300, 100)
	server.Kill()
	for range *kills {
		command := launch.Command(launch.Binary(t), dir, fmt.Sprint("MAX_TOTAL_FILES=", []int{1, 150, 0}[random.IntN(3)]))
		must(t, command.Start())
		time.Sleep(time.Duration(10+random.IntN(150)) * time.Millisecond)
		must(t, command.Process.Kill())
		_ = command.Wait()
	}
	server = launch.Start(t, dir)
	awaitListed(t, server, len(blobs))
	expectOwned(t, server, alice, blobs...)
}

func TestTrashGivesWayToALowDisk(t *testing.T) {
	dir := t.TempDir()
	server := launch.Start(t, dir)
	uploadMany(t, server, 3, 100)
	server.Kill()
	server = launch.Start(t, dir, "MAX_TOTAL_FILES=1", "MIN_FREE_DISK_MB=999999TB")
	testkit.Eventually(t, "the trash is empty", func() bool {
		trash, err := os.ReadDir(filepath.Join(dir, "files/.drupe/trash"))
		return err == nil && len(trash) == 0 && len(server.Listed(t, alice)) == 1
	})
}

func TestModifiedFileIsNotServedAndAMirrorHealsIt(t *testing.T) {
	dir, data := t.TempDir(), testkit.Bytes("modified", 1000)
	source := origin.Start(t, origin.Serve(data))
	server := launch.Start(t, dir, "UPSTREAM_ALLOW_NETS=127.0.0.1")
	server.Put(alice, data).Is(t, 201)
	must(t, os.WriteFile(filepath.Join(dir, "files", testkit.ShardPath(data, ".bin")), testkit.Bytes("other", 1000), 0o644))
	if got := server.Get(data).Is(t, 404); !strings.Contains(string(got.Body), "damaged") {
		t.Errorf("got %v", got)
	}
	server.Mirror(bob, data, source.URL).Is(t, 200)
	expectOwned(t, server, alice, data)
}

func TestReadersCannotPushOutAListedKeysUploads(t *testing.T) {
	fetched := testkit.Bytes("fetched", 1<<20)
	source := origin.Start(t, origin.Serve(fetched))
	dir := t.TempDir()
	server := launch.Start(t, dir, "MAX_TOTAL_SIZE=2", "ALLOWED_NPUBS="+alice.Npub(), "UPSTREAM_SERVERS="+source.URL)
	blobs := uploadMany(t, server, 2, 1<<20)
	server.Get(fetched).Is(t, 200)
	expectOwned(t, server, alice, blobs...)
	server.Kill()

	cache := launch.Command(launch.Binary(t), dir, "MAX_TOTAL_SIZE=2", "STORAGE_PATH=files", "UPSTREAM_SERVERS="+source.URL)
	cache.Args = append(cache.Args, "cache")
	server = launch.StartCommand(t, cache)
	server.Get(fetched).Is(t, 200)
	expectOwned(t, server, alice, blobs...)
}

func TestUnlistedKeyGets507BesideAListedKeysUploads(t *testing.T) {
	server := launch.Start(t, t.TempDir(), "MAX_TOTAL_SIZE=3", "ALLOWED_NPUBS="+alice.Npub(), "FEATURE_UPLOAD_ENABLED=public", "PROTECT_UPLOADS=true")
	blobs := uploadMany(t, server, 2, 1<<20)
	large := testkit.Bytes("large", 2<<20)
	server.Put(bob, large).Is(t, 507)
	server.Patch(bob, large, 0, 100).Is(t, 507)
	for _, seed := range []string{"first", "second"} {
		server.Put(bob, testkit.Bytes(seed, 1<<20)).Is(t, 201)
	}
	expectOwned(t, server, alice, blobs...)
}
