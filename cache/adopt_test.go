package cache

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestAlmondFolderOpensInPlace(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	expiry := now.Add(time.Hour).Unix()
	files := []struct {
		data              []byte
		suffix, mediaType string
	}{
		{[]byte("plain words\n"), ".asm", "text/plain; charset=utf-8"},
		{testkit.Sample("sound.mp3"), ".m2a", "audio/mpeg"},
		{testkit.Sample("photo.jpg"), fmt.Sprintf("_%d.jfif", expiry), "image/jpeg"},
		{testkit.Sample("video.mp4"), "", "video/mp4"},
		{blobData("opaque", 99), fmt.Sprintf("_%d", expiry), "application/octet-stream"},
	}
	var blobs [][]byte
	for i, f := range files {
		testkit.WriteFile(t, dir, testkit.ShardPath(f.data, f.suffix), f.data, now.Add(time.Duration(i-100)*time.Minute))
		blobs = append(blobs, f.data)
	}
	before := testkit.Files(t, dir)

	r := newRig(t, Options{Path: dir, MaxFiles: 5})
	page, _, err := r.List(Query{Limit: 10})
	must(t, err)
	for i, f := range files {
		info := r.mustHold(f.data)
		if info.Type != f.mediaType || page[len(files)-1-i].Type != f.mediaType || (info.Ends.Unix() == expiry) != strings.HasPrefix(f.suffix, "_") {
			t.Errorf("%q: got %+v, listed as %+v", f.suffix, info, page[len(files)-1-i])
		}
	}
	r.restart()
	r.expect(blobs...)
	if after := testkit.Files(t, dir); !maps.Equal(after, before) {
		t.Errorf("the folder went from %v to %v", before, after)
	}

	r.put(blobs[1], by(alice))
	must(t, r.Release(hashOf(blobs[1]), alice))
	added := blobData("new", 10)
	r.put(added, by(alice))
	r.expect(blobs[2], blobs[3], blobs[4], blobs[1], added)
}

func TestStraysAreNeverServedCountedOrRemoved(t *testing.T) {
	dir, old := t.TempDir(), time.Now().Add(-48*time.Hour)
	data, other := blobData("stray", 10), blobData("other", 10)
	hash := testkit.Hex(data)
	shard := hash[:1] + "/" + hash[1:2] + "/"
	for _, name := range []string{
		"README.txt", hash, "temp/" + hash, "quarantine/" + hash + ".bin", "g/g/" + hash, hash[:1] + "/" + hash,
		shard + ".DS_Store", shard + hash + ".bin.part", shard + hash + "_soon.bin", shard + hash + " (1).bin",
		shard + strings.ToUpper(hash) + ".bin", shard + hash + ".dir/inside", shard + testkit.Hex(other),
		testkit.Hex(other)[:1], // a file where a shard's folder should be
	} {
		testkit.WriteFile(t, dir, name, data, old)
	}
	must(t, os.Symlink(filepath.Join(dir, hash), filepath.Join(dir, shard, hash+".link")))
	before := testkit.Files(t, dir)

	r := newRig(t, Options{Path: dir, MaxFiles: 1, MaxAge: time.Hour})
	r.mustLack(data)
	r.mustLack(other)
	r.cleanUp()
	if usage, err := r.Usage(); err != nil || usage != (Usage{}) {
		t.Errorf("counted %+v: %v", usage, err)
	}
	if after := testkit.Files(t, dir); !maps.Equal(after, before) {
		t.Errorf("the folder went from %v to %v", before, after)
	}
}

func TestFileWithWrongBytesIsLeftAndNeverServed(t *testing.T) {
	dir := t.TempDir()
	data := blobData("right", 100)
	testkit.WriteFile(t, dir, testkit.ShardPath(data, ".bin"), blobData("wrong", 100), time.Now())
	r := newRig(t, Options{Path: dir})
	for range 2 {
		r.mustLack(data)
		if usage, _ := r.Usage(); usage != (Usage{}) || len(testkit.Files(t, dir)) != 1 {
			t.Fatalf("counted %+v of %v", usage, testkit.Files(t, dir))
		}
		r.restart()
	}
	r.put(data, by(alice))
	r.restart()
	r.expect(data)
}

func TestWrongFilesAreFoundWithoutARequest(t *testing.T) {
	dir := t.TempDir()
	good := blobData("good", 10)
	testkit.WriteFile(t, dir, testkit.ShardPath(good, ""), good, time.Now())
	testkit.WriteFile(t, dir, testkit.ShardPath(blobData("bad", 10), ""), good, time.Now())
	r := newRig(t, Options{Path: dir})
	testkit.Eventually(t, "only the good file is listed", func() bool { return slices.Equal(r.listed(Query{}), []Hash{hashOf(good)}) })
}

func TestBlobUnderSeveralNames(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	data := blobData("twins", 100)
	testkit.WriteFile(t, dir, testkit.ShardPath(data, ".aaf"), data[:50], now)
	testkit.WriteFile(t, dir, testkit.ShardPath(data, ".bin"), data, now)
	testkit.WriteFile(t, dir, testkit.ShardPath(data, "_1700000000.bin"), data, now)
	r := newRig(t, Options{Path: dir})
	r.cleanUp()
	if info := r.mustHold(data); !info.Ends.IsZero() || len(testkit.Files(t, dir)) != 3 {
		t.Fatalf("got %+v in %v", info, testkit.Files(t, dir))
	}
	must(t, r.Remove(hashOf(data)))
	r.restart()
	r.mustLack(data)
	if left := testkit.Files(t, dir); len(left) != 1 {
		t.Errorf("left %v, want only the damaged file", left)
	}
}

func TestFileNotYetIndexedIsFound(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("early", 10)
	testkit.WriteFile(t, r.options.Path, testkit.ShardPath(data, ".aaf"), data, time.Now())
	r.index.Load().Scanned[hashOf(data)[0]].Store(false)
	r.expect(data)
}

func TestStartFollowsWhatHappenedToTheFiles(t *testing.T) {
	r := newRig(t, Options{})
	removed, renamed, added := blobData("removed", 10), blobData("renamed", 10), blobData("added", 10)
	path := func(data []byte, suffix string) string {
		return filepath.Join(r.options.Path, testkit.ShardPath(data, suffix))
	}
	r.put(removed, by(alice))
	r.put(renamed, by(alice))
	r.restart(func() {
		r.clock.Advance(time.Minute)
		must(t, os.Remove(path(removed, ".bin")))
		must(t, os.Rename(path(renamed, ".bin"), path(renamed, ".aaf")))
		testkit.WriteFile(t, r.options.Path, testkit.ShardPath(added, ""), added, r.clock.Now())
	})
	r.expect(renamed, added)
	must(t, r.Release(hashOf(renamed), alice))
	r.expect(added)
}

func TestFileRemovedOrCutUnderARunningStoreIsAMiss(t *testing.T) {
	r := newRig(t, Options{})
	removed, cut := blobData("removed", 100), blobData("cut", 100)
	r.put(removed, by(alice))
	r.put(cut, by(alice))
	must(t, os.Remove(filepath.Join(r.options.Path, testkit.ShardPath(removed, ".bin"))))
	must(t, os.Truncate(filepath.Join(r.options.Path, testkit.ShardPath(cut, ".bin")), 50))
	r.mustLack(removed)
	r.mustLack(cut)
	r.put(cut, by(alice))
	r.expect(cut)
}
