package cache

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestIdleNodeWithTheRightLimitKeepsATypoFromDeleting(t *testing.T) {
	c := newCluster(t)
	right := c.join(limitedTo(0, 1000*time.Hour))
	blobs := right.fill(2)
	typo := c.join(limitedTo(0, 24*time.Hour))
	right.follow()
	typo.endTightening()
	c.clock.Advance(24 * time.Hour)
	typo.trim().hasInTrash(2).restartWith(0, 1000*time.Hour).lists(Query{}, blobs...)
}

func TestTighteningWaitsForAnswersAndThenEnds(t *testing.T) {
	n := newCluster(t).join(limitedTo(1000, 0))
	n.fill(1)
	n.restartWith(100, 0).put(blobData("early", 100), by(alice))
	n.hasInTrash(1).endTightening().put(blobData("everyday", 100), by(alice))
	equal(t, n.hasInTrash(1).BucketStats().Usage.Files, 1)
}

func TestTighteningIsAnnouncedThoughItsNodeDiedFirst(t *testing.T) {
	c := newCluster(t)
	right, typo := c.join(limitedTo(1000, 0)), c.join(limitedTo(1000, 0))
	typo.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, journalPrefix) {
			refuse(w)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	typo.options.MaxBucketBytes = 2
	typo.restart()
	typo.restart(func() {
		typo.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) { server.ServeHTTP(w, r) })
	})
	typo.settle()
	right.follow()
	typo.endTightening()
	blobs := right.fill(2)
	typo.trim().restartWith(1000, 0).lists(Query{}, blobs...)
}

func TestNodeReturnsToItsOwnLimitOnceALooserOneIsCorrected(t *testing.T) {
	c := newCluster(t)
	n := c.join(limitedTo(200, 0))
	n.fill(2)
	loose := c.join(limitedTo(0, 0))
	n.put(blobData("over", 100), by(alice))
	equal(t, n.trim().BucketStats().Usage.Files, 3)
	loose.restartWith(200, 0).endTightening()
	n.follow().put(blobData("later", 100), by(alice))
	equal(t, n.trim().BucketStats().Usage.Files, 2)
}

func TestListedKeysBlobsComeBackInPlaceOfUnlistedOnes(t *testing.T) {
	options := limitedTo(300, 0)
	options.ProtectUploads, options.Listed = true, []Owner{alice}
	n := newCluster(t).join(options)
	blobs := n.fill(2)
	n.restartWith(300, time.Minute).hasInTrash(2)
	for i := range 3 {
		n.put(blobData(fmt.Sprint(i), 100), &Claim{Owner: bob, Unlisted: true})
	}
	n.restartWith(300, 0).hasInTrash(2).lists(Query{Owner: &alice}, blobs...)
	equal(t, n.BucketStats().Usage.Files, 3)
}

func TestRunningNodeWarnsOfTheTrashAndOfItsPurge(t *testing.T) {
	c := newCluster(t)
	right, log := c.joinLogged(limitedTo(1000, 0))
	right.fill(2)
	must(t, c.join(limitedTo(2, 0)).Close())
	right.trim()
	log.has(t, 1, "restart this node")
	log.has(t, 0, "for good")
	c.clock.Advance(bucketTrashTime + time.Minute)
	right.trim().hasInTrash(0)
	log.has(t, 1, "for good")
}

func TestBlobTrashedUnderAClockFarAheadGetsItsTimeAndNoMore(t *testing.T) {
	const tenYears = 10 * 365 * 24 * time.Hour
	c := newCluster(t)
	n := c.join(limitedTo(0, 0))
	n.fill(3)
	c.clock.Advance(tenYears)
	n.restartWith(100, 0)
	c.clock.Advance(-tenYears)
	n.trim()
	c.clock.Advance(bucketTrashTime - time.Minute)
	n.trim().hasInTrash(2)
	c.clock.Advance(2 * time.Minute)
	n.trim().hasInTrash(0)
	c.hasMetadata(1)
}

func TestBlobDeletedWhileANodesIndexWasLostIsNotServedAgain(t *testing.T) {
	c := newCluster(t)
	n, upstreams := c.join(Options{}), blobData("from an upstream", 10)
	blobs := n.fill(2)
	n.restart(func() {
		must(t, os.Remove(n.indexPath()))
		must(t, c.join(Options{}).Release(hashOf(blobs[0]), alice))
		must(t, os.RemoveAll(filepath.Join(c.Dir, journalPrefix)))
	})
	n.settle().mustNotServe(blobs[0])
	n.mustHold(blobs[1])
	n.put(upstreams, nil)
	n.restart()
	n.settle().mustHold(upstreams)
}

func TestSyncTakesABlobOutOfTheBucketsTrashOnlyOnce(t *testing.T) {
	c := newCluster(t)
	local, data, one := newRig(t, Options{}), blobData("both", 100), Usage{Bytes: 100, Files: 1}
	local.put(data, by(bob))
	must(t, local.Close())
	c.clock.Advance(time.Hour)
	n := c.join(limitedTo(0, 0))
	n.put(data, by(alice))
	must(t, n.restartWith(1, 0).hasInTrash(1).Close())
	equal(t, c.sync(local.options.Path), SyncResult{Present: one})
	c.hasMetadata(2) // two claims, and no marker
	n.restartWith(1, 0).hasInTrash(1)
	equal(t, c.sync(local.options.Path), SyncResult{Gone: one})
}

func TestSyncSaysThatItLeavesTheFoldersTrash(t *testing.T) {
	c, log := newCluster(t), &nodeLog{}
	local := newRig(t, Options{TrashTime: bucketTrashTime})
	local.put(blobData("a", 100), by(bob))
	local.options.MaxBytes = 2
	local.restart()
	testkit.Eventually(t, "the limit is applied", func() bool { return local.lastTotals.Load().Trash.Files == 1 })
	must(t, local.Close())
	_, err := Sync(t.Context(), SyncOptions{Path: local.options.Path, Bucket: c.direct, Log: zerolog.New(log)})
	must(t, err)
	log.has(t, 1, "which a sync does not copy")
}

func TestLostIndexAndAnEmptyBucketCostNoCopy(t *testing.T) {
	c, data := newCluster(t), blobData("the last copy", 100)
	n := c.join(Options{})
	n.put(data, by(alice))
	n.restart(func() {
		must(t, os.Remove(n.indexPath()))
		for _, key := range c.Keys("") {
			_, err := c.direct.Delete(t.Context(), key)
			must(t, err)
		}
	})
	n.settle().mustHold(data)
}
