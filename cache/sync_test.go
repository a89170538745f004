package cache

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func (c *testCluster) sync(path string) SyncResult {
	c.t.Helper()
	var last, all Usage
	result, err := Sync(c.t.Context(), SyncOptions{Path: path, Bucket: c.direct, Progress: func(done, total Usage) { last, all = done, total }})
	must(c.t, err)
	equal(c.t, last, all)
	return result
}

func TestSyncCopiesUploadsWithTheirClaimsAndCanBeRunAgain(t *testing.T) {
	c := newCluster(t)
	local := newRig(t, Options{})
	shared, expiring, deleted, copied, rotten, later := blobData("a", 100), blobData("b", 200), blobData("c", 300), blobData("d", 10), blobData("e", 400), blobData("f", 500)
	local.put(shared, by(alice))
	local.put(shared, by(bob))
	info, _, err := local.tryPut(expiring, "video/mp2t", local.expiring(alice, time.Hour))
	must(t, err)
	local.put(deleted, by(alice))
	local.put(copied, nil)
	local.put(rotten, by(bob))
	_, err = local.Block(Hash{1}, Decision{Reason: "spam"}, true)
	must(t, errors.Join(err, local.Ban(Owner{9}, Decision{})))
	local.restart(func() {
		testkit.WriteFile(t, local.options.Path, keyOf(rotten, ".bin"), blobData("rot", 400), time.Now())
		equal(t, c.sync(local.options.Path), SyncResult{Copied: Usage{Bytes: 600, Files: 3}, Failed: Usage{Bytes: 400, Files: 1}, Bars: 2})
	})
	must(t, local.Remove(hashOf(rotten)))
	local.expect(shared, expiring, deleted, copied)

	other := c.join(Options{}).lists(Query{Owner: &alice}, shared, expiring, deleted).lists(Query{Owner: &bob}, shared)
	equal(t, other.mustServe(expiring), info)
	must(t, errors.Join(other.Release(hashOf(deleted), alice), other.Release(hashOf(shared), bob), other.Unban(Owner{9})))
	equal(t, other.Blocked(Hash{1}), true)

	// A second run brings nothing back that was removed on purpose, and mends what was lost.
	local.put(later, by(bob))
	must(t, errors.Join(local.Close(), os.Remove(filepath.Join(c.Dir, keyOf(shared, ".bin")))))
	equal(t, c.sync(local.options.Path), SyncResult{Copied: Usage{Bytes: 600, Files: 2}, Present: Usage{Bytes: 200, Files: 1}, Gone: Usage{Bytes: 300, Files: 1}})
	other.follow().lists(Query{Owner: &bob}, later).mustServe(shared)
	equal(t, other.Banned(Owner{9}), false)

	// As a node, the folder is a cache that obeys the bucket.
	n := c.join(Options{Path: local.options.Path})
	n.mustNotServe(deleted)
	n.mustHold(copied)
	equal(t, n.Banned(Owner{9}), false)
	must(t, other.Release(hashOf(later), bob))
	n.follow().mustNotServe(later)
	totals, err := n.totals()
	must(t, err)
	equal(t, totals.Uploads, Usage{})
}

func TestUploadsThatWereNeverSyncedAreKeptAndServed(t *testing.T) {
	c := newCluster(t)
	local, old, removed := newRig(t, Options{}), blobData("old", 100), blobData("removed", 10)
	local.put(old, by(alice))
	local.put(removed, by(alice))
	must(t, local.Close())
	n := c.join(Options{Path: local.options.Path, MaxBytes: 250})
	for _, data := range [][]byte{blobData("a", 100), blobData("b", 100), old} {
		n.put(data, by(bob))
	}
	must(t, errors.Join(n.Release(hashOf(old), bob), n.Release(hashOf(removed), alice)))
	n.mustHold(old)
	n.mustNotServe(removed)
}

func TestStrangersUploadAndDeleteLeaveAnAdoptedFileThatWasNeverSynced(t *testing.T) {
	c, dir, data := newCluster(t), t.TempDir(), blobData("adopted", 100)
	testkit.WriteFile(t, dir, testkit.ShardPath(data, ""), data, c.clock.Now().Add(-time.Minute))
	n := c.join(Options{Path: dir})
	n.put(data, by(bob))
	n.restart()
	must(t, n.settle().Release(hashOf(data), bob))
	n.mustHold(data)
}

func TestSmallerCacheEvictsNoUploadThatWasNeverSynced(t *testing.T) {
	c := newCluster(t)
	local, first, second := newRig(t, Options{}), blobData("a", 100), blobData("b", 100)
	local.put(first, by(alice))
	local.put(second, by(alice))
	must(t, local.Close())
	n := c.join(Options{Path: local.options.Path, MaxBytes: 150})
	n.put(blobData("c", 10), by(bob))
	n.cleanUp()
	n.mustHold(first)
	n.mustHold(second)
}

func TestSyncNamesDamagedFilesOfAnAdoptedFolderEachTime(t *testing.T) {
	c, folder, sound := newCluster(t), t.TempDir(), blobData("a", 100)
	testkit.WriteFile(t, folder, keyOf(sound, ""), sound, time.Now())
	testkit.WriteFile(t, folder, keyOf(blobData("b", 50), ""), blobData("rot", 50), time.Now())
	equal(t, c.sync(folder), SyncResult{Copied: Usage{Bytes: 100, Files: 1}, Failed: Usage{Bytes: 50, Files: 1}})
	equal(t, c.sync(folder), SyncResult{Present: Usage{Bytes: 100, Files: 1}, Failed: Usage{Bytes: 50, Files: 1}})
}

func TestBucketThatHasLostItsDataCostsNoCopy(t *testing.T) {
	c := newCluster(t)
	n, data := c.join(Options{}), blobData("a", 100)
	n.put(data, by(alice))
	// Another node met the new bucket at the same moment.
	c.write(identityPrefix+"ZZZ", nil)
	n.restart(func() {})
	n.settle()
	for _, key := range c.Keys("") {
		must(t, os.Remove(filepath.Join(c.Dir, key)))
	}
	n.cluster().JournalGaps.Add(1)
	wantErr(t, n.cluster().ScanWorker.Trigger().Wait(t.Context()), ErrOtherBucket)
	n.restart(func() {
		_, err := Open(n.options)
		wantErr(t, err, ErrOtherBucket)
		equal(t, len(c.Keys("")), 0)
		equal(t, c.sync(n.options.Path), SyncResult{})
	})
	n.settle().lists(Query{}).mustHold(data)

	n.restart(func() {
		must(t, os.Remove(n.indexPath()))
		equal(t, c.sync(n.options.Path), SyncResult{Copied: Usage{Bytes: 100, Files: 1}})
	})
	c.join(Options{}).mustServe(data)
}

func TestFolderThatLosesItsBucketSettingsSaysSo(t *testing.T) {
	n, log := newCluster(t).join(Options{}), new(strings.Builder)
	n.restart(func() {
		must(t, newRig(t, Options{Path: n.options.Path, Log: zerolog.New(zerolog.SyncWriter(log))}).Close())
	})
	equal(t, strings.Contains(log.String(), "has been used with a bucket"), true)
}

// The fixture is a folder that was synced, and the objects that its bucket then had, by key.
func TestEveryBucketFormatIsRead(t *testing.T) {
	const fixture, apk = "testdata/bucket-1", "application/vnd.android.package-archive"
	kept, deleted, expiry := []byte("kept"), []byte("deleted"), time.Unix(4102444800, 0)
	c, objects := newCluster(t), map[string]string{}
	if os.Getenv("DRUPE_WRITE_FIXTURE") != "" {
		local := newRig(t, Options{Path: filepath.Join(fixture, "folder")})
		_, _, err := local.tryPut(kept, apk, &Claim{Owner: alice, Expires: expiry})
		local.put(deleted, by(bob))
		_, blocking := local.Block(Hash{1}, Decision{Reason: "spam"}, true)
		must(t, errors.Join(err, blocking, local.Ban(Owner{9}, Decision{}), local.Close()))
		c.sync(local.options.Path)
		must(t, c.join(Options{}).Release(hashOf(deleted), bob))
		for _, key := range c.Keys("") {
			data, _ := os.ReadFile(filepath.Join(c.Dir, key))
			objects[key] = string(data)
		}
		text, _ := json.MarshalIndent(objects, "", " ")
		must(t, os.WriteFile(filepath.Join(fixture, "objects.json"), append(text, '\n'), 0o644))
		return
	}
	text, err := os.ReadFile(filepath.Join(fixture, "objects.json"))
	must(t, errors.Join(err, json.Unmarshal(text, &objects)))
	for key, data := range objects {
		c.write(key, []byte(data))
	}
	folder := t.TempDir()
	must(t, os.CopyFS(folder, os.DirFS(filepath.Join(fixture, "folder"))))
	equal(t, c.sync(folder), SyncResult{Present: Usage{Bytes: 4, Files: 1}, Gone: Usage{Bytes: 7, Files: 1}})
	for _, n := range []*node{c.join(Options{}), c.join(Options{Path: folder})} {
		info := n.lists(Query{Owner: &alice}, kept).mustServe(kept)
		equal(t, info.Type, apk)
		equal(t, info.Expires, expiry)
		n.mustNotServe(deleted)
		blocks, err := n.Blocks()
		must(t, err)
		equal(t, blocks[0].Reason, "spam")
		equal(t, n.Banned(Owner{9}), true)
	}
}
