package cache

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const (
	limitsPrefix    = ".drupe/limits/"
	bucketTrashTime = 72 * time.Hour
)

// limitedTo returns the options of a node with a trash and these limits.
func limitedTo(size int64, age time.Duration) Options {
	return Options{MaxBucketBytes: size, MaxAge: age, TrashTime: bucketTrashTime}
}

// fill uploads alice's blobs of 100 bytes, an hour apart, and returns them oldest first.
func (n *node) fill(count int) (blobs [][]byte) {
	for i := range count {
		blobs = append(blobs, blobData(fmt.Sprint("filling ", i), 100))
		n.put(blobs[i], by(alice))
		n.clock.Advance(time.Hour)
	}
	return blobs
}

// restartWith starts the node again with other limits, and has it apply them.
func (n *node) restartWith(size int64, age time.Duration) *node {
	n.options.MaxBucketBytes, n.options.MaxAge = size, age
	n.restart()
	return n.settle()
}

// endTightening lets the time pass that other nodes have to answer a tightening.
func (n *node) endTightening() *node {
	n.clock.Advance(10 * time.Second)
	return n.trim()
}

// hasInTrash checks how many blobs of 100 bytes the node counts in the trash.
func (n *node) hasInTrash(count int64) *node {
	n.t.Helper()
	equal(n.t, n.BucketStats().Trash, Usage{Bytes: 100 * count, Files: count})
	return n
}

// nodeLog collects a node's log.
type nodeLog struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *nodeLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *nodeLog) has(t *testing.T, times int, part string) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	if got := strings.Count(l.text.String(), part); got != times {
		t.Fatalf("the log has %q %d times, want %d:\n%s", part, got, times, &l.text)
	}
}

func (c *testCluster) joinLogged(options Options) (*node, *nodeLog) {
	log := &nodeLog{}
	options.Log = zerolog.New(log).Level(zerolog.InfoLevel)
	return c.join(options), log
}

func TestTightenedBucketLimitCanBeUndone(t *testing.T) {
	for setting, limitFor := range map[string]func(blobs int64) Options{
		"S3_MAX_TOTAL_SIZE": func(blobs int64) Options { return limitedTo(100*blobs, 0) },
		"MAX_FILE_AGE_DAYS": func(blobs int64) Options { return limitedTo(0, time.Duration(blobs)*time.Hour+time.Minute) },
	} {
		t.Run(setting, func(t *testing.T) {
			c := newCluster(t)
			running := c.join(limitFor(100))
			typed := blobData("typed", 100)
			_, _, err := running.tryPut(typed, "video/mp2t", c.expiring(bob, 1000*time.Hour))
			must(t, err)
			blobs := append([][]byte{typed}, running.fill(5)...)
			before, _, err := running.List(Query{Limit: 10})
			must(t, err)

			tight, log := c.joinLogged(limitFor(2))
			log.has(t, 1, setting+" is tighter than before, or new to these files, and has removed 4 uploads")
			for _, n := range []*node{tight, running.trim()} {
				n.hasInTrash(4).lists(Query{}, blobs[4:]...).lists(Query{Owner: &bob}).mustNotServe(typed)
				equal(t, n.BucketStats().Usage, Usage{Bytes: 200, Files: 2})
				must(t, n.AdmitClaim(Claim{Owner: bob, Quota: 100}, 100))
			}
			tight.restart()
			tight.settle().hasInTrash(4)

			// The tight node runs on, and leaves alone what the others bring back.
			_, log = c.joinLogged(limitFor(4))
			log.has(t, 1, "has brought 2 uploads")
			tight.trim()
			running.trim().hasInTrash(2).lists(Query{}, blobs[2:]...)
			c.join(limitFor(100))
			tight.trim()
			after, _, err := running.trim().hasInTrash(0).lists(Query{Owner: &bob}, typed).List(Query{Limit: 10})
			must(t, err)
			equal(t, fmt.Sprint(after), fmt.Sprint(before))
			running.mustServe(typed)
			c.hasMetadata(len(blobs))
			equal(t, len(c.Keys(limitsPrefix)), 1)
		})
	}
}

func TestFirstLimitOnAnotherProgramsBucketCanBeUndone(t *testing.T) {
	c := newCluster(t)
	old, recent := blobData("old", 100), blobData("recent", 100)
	c.write(keyOf(old, ".bin"), old)
	c.write(keyOf(recent, ".bin"), recent)
	must(t, os.Chtimes(filepath.Join(c.Dir, keyOf(old, ".bin")), time.Time{}, time.Now().Add(-time.Hour)))
	n := c.join(limitedTo(100, 0)).hasInTrash(1).lists(Query{}, recent)
	n.restartWith(0, 0).lists(Query{}, old, recent).mustServe(old)
	c.hasMetadata(0)
}

func TestSyncLeavesLimitsAndTrashAloneAndTheNextStartProtectsWhatItAdded(t *testing.T) {
	c := newCluster(t)
	local, synced := newRig(t, Options{}), [][]byte{blobData("a", 100), blobData("b", 100)}
	for _, data := range synced {
		local.put(data, by(bob))
	}
	must(t, local.Close())
	c.clock.Advance(time.Hour)
	n := c.join(limitedTo(0, 0))
	blobs := n.fill(2)
	must(t, n.restartWith(100, 0).endTightening().hasInTrash(1).Close())
	records := c.Keys(limitsPrefix)
	equal(t, c.sync(local.options.Path).Copied.Files, 2)
	equal(t, fmt.Sprint(c.Keys(limitsPrefix)[1:]), fmt.Sprint(records))

	c.join(limitedTo(100, 0)).hasInTrash(3).restartWith(0, 0).lists(Query{}, slices.Concat(synced, blobs)...)
}

func TestWhatLeavesTheBucketsTrashDoesNotComeBack(t *testing.T) {
	c := newCluster(t)
	n, expiring, shared := c.join(limitedTo(0, 0)), blobData("expiring", 100), blobData("shared", 100)
	n.put(expiring, c.expiring(alice, 20*time.Hour))
	n.put(shared, by(alice))
	n.put(shared, by(bob))
	blobs := n.fill(6)
	released, removed, blocked, discarded, again, untouched := blobs[0], blobs[1], blobs[2], blobs[3], blobs[4], blobs[5]
	n.restartWith(0, time.Minute).hasInTrash(8)

	wantErr(t, n.Release(hashOf(untouched), bob), ErrNotOwner)
	must(t, n.Release(hashOf(released), alice))
	must(t, n.Release(hashOf(shared), alice))
	must(t, n.Remove(hashOf(removed)))
	for discard, data := range map[bool][]byte{false: blocked, true: discarded} {
		_, err := n.Block(hashOf(data), Decision{}, discard)
		must(t, err)
	}
	c.clock.Advance(20 * time.Hour)
	_, created, err := n.tryPut(again, "", by(bob))
	must(t, err)
	equal(t, created, true)
	must(t, n.Release(hashOf(again), bob))
	n.restartWith(0, 1000*time.Hour)
	n.hasInTrash(0).lists(Query{Owner: &alice}, again, untouched).lists(Query{Owner: &bob}, shared).mustNotServe(blocked)
	c.hasObjects(keyOf(shared, ".bin"), keyOf(blocked, ".bin"), keyOf(again, ".bin"), keyOf(untouched, ".bin"))
	c.hasMetadata(5) // four claims, and the marker of the blob in quarantine
}

func TestUploadOrDeleteBeforeATightenedAgeLimitIsAppliedKeepsToTheTrashsRules(t *testing.T) {
	c := newCluster(t)
	n := c.join(limitedTo(0, 0))
	blobs := n.fill(2)
	n.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.Contains(r.URL.Path, "/trashed_") {
			refuse(w)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	n.options.MaxAge = time.Minute
	n.restart()
	n.follow().do(n.cluster().ScanWorker)
	wantErr(t, n.cluster().TrimOnce(t.Context()), ErrUnavailable)
	n.put(blobs[0], by(bob))
	must(t, n.Release(hashOf(blobs[1]), alice))
	n.restartWith(0, 0).lists(Query{}, blobs[0]).lists(Query{Owner: &alice}, blobs[0])
}

func TestBucketsTrashIsPurgedInTime(t *testing.T) {
	c := newCluster(t)
	keepsNone := c.join(Options{MaxAge: 10 * time.Hour})
	blobs := keepsNone.fill(3)
	n := c.join(limitedTo(100, 10*time.Hour)).hasInTrash(2)
	c.clock.Advance(bucketTrashTime - time.Minute)
	keepsNone.trim().hasInTrash(2)
	c.hasObjects(keyOf(blobs[0], ".bin"), keyOf(blobs[1], ".bin"))
	c.clock.Advance(2 * time.Minute)
	n.trim().hasInTrash(0)
	c.hasObjects()
	c.hasMetadata(0)
}

func TestEverydayEvictionFromTheBucketIsFinalAndSummedUp(t *testing.T) {
	c := newCluster(t)
	n, log := c.joinLogged(limitedTo(200, 10*time.Hour))
	for i := range 6 {
		n.put(blobData(fmt.Sprint(i), 100), by(alice))
	}
	n.trim()
	log.has(t, 1, "evicted uploads")
	c.clock.Advance(time.Minute)
	n.trim()
	log.has(t, 1, `"uploads":3`)

	must(t, n.Close())
	c.clock.Advance(10 * time.Hour)
	n.open()
	n.settle().hasInTrash(0)
	c.hasObjects()
	log.has(t, 0, "tighter")
}

func TestTightenedBucketLimitWithNoTrashStillWarns(t *testing.T) {
	c := newCluster(t)
	blobs := c.join(Options{}).fill(3)
	_, log := c.joinLogged(Options{MaxBucketBytes: 100})
	log.has(t, 1, "has removed 2 uploads")
	log.has(t, 1, "for good, since TRASH_HOURS is 0")
	c.hasObjects(keyOf(blobs[2], ".bin"))
}

func TestUploadsToANodeWithTheRightLimitAreSafeFromOneWithATypo(t *testing.T) {
	c := newCluster(t)
	right, typo := c.join(limitedTo(1000, 0)), c.join(limitedTo(2, 0))
	typo.do(typo.cluster().PublishWorker)
	blobs := right.follow().fill(2)
	typo.trim().hasInTrash(2)
	later := blobData("later", 100)
	right.put(later, by(alice))
	typo.trim().hasInTrash(3).restartWith(1000, 0).lists(Query{}, append(blobs, later)...)
	equal(t, len(c.Keys(limitsPrefix)), 1)
}

func TestNodeThatDiesWhileItChangesTheLimitsLosesNothing(t *testing.T) {
	c := newCluster(t)
	n := c.join(limitedTo(0, 0))
	blobs := n.fill(2)
	var left atomic.Int64
	n.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method != http.MethodGet && left.Add(-1) < 0 {
			refuse(w)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	const plenty = 1000
	startAndDie := func(size, writes int64) {
		n.options.MaxBucketBytes = size
		n.restart(func() { left.Store(writes) })
		n.follow().do(n.cluster().ScanWorker)
		_ = n.cluster().TrimOnce(t.Context())
		must(t, n.Close())
		left.Store(plenty)
	}
	for writes := range int64(7) {
		startAndDie(1, writes)
		if writes%2 == 0 {
			n.restartWith(1, 0).hasInTrash(2)
		}
		startAndDie(0, writes)
		n.restartWith(0, 0).hasInTrash(0).lists(Query{}, blobs...)
	}
	c.hasMetadata(len(blobs))
}

func TestBlobsTrashedJustAfterALooserStartComeBack(t *testing.T) {
	c := newCluster(t)
	tight := c.join(limitedTo(0, 0))
	blobs := tight.fill(1)
	reached, gate := make(chan struct{}), make(chan struct{})
	tight.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/trashed_") {
			close(reached)
			<-gate
		}
		server.ServeHTTP(w, r)
	})
	tight.options.MaxBucketBytes = 1
	tight.restart()
	<-reached
	fixed := c.join(limitedTo(0, 0))
	close(gate)
	tight.settle()
	fixed.follow().hasInTrash(0).lists(Query{}, blobs...)
}

func TestTrashingNeverHidesAnUploadThatRacesIt(t *testing.T) {
	c := newCluster(t)
	n, other := c.join(limitedTo(0, 0)), c.join(limitedTo(0, 0))
	blobs := n.fill(1)
	var once sync.Once
	n.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.Contains(r.URL.Path, "/trashed_") {
			once.Do(func() {
				if _, _, err := other.tryPut(blobs[0], "", by(bob)); err != nil {
					t.Error(err)
				}
			})
		}
		server.ServeHTTP(w, r)
	})
	n.restartWith(0, time.Minute).hasInTrash(0).mustServe(blobs[0])
	c.hasMetadata(2)
}

func TestOlderVersionsReportDoesNotTakeABlobOutOfTheTrash(t *testing.T) {
	c := newCluster(t)
	n := c.join(limitedTo(0, 0))
	blobs := n.fill(1)
	claim := filepath.Base(c.Keys(metadataPrefix)[0])
	n.restartWith(1, 0).hasInTrash(1)
	// Without the time of its own snapshot, the node takes the report for the later one.
	must(t, n.update(func(b *batch) error { b.markDirty(b.Catalog().DeleteSeen(hashOf(blobs[0]))); return nil }))
	now := time.Now()
	c.write(journalPrefix+now.UTC().Format("20060102-15/04/05.000")+"-older-1", fmt.Appendf(nil,
		`{"changes":[{"blob":"%s","seen":[%d,%[2]d],"objects":[{"suffix":".bin","size":100,"modified":1}],"notes":[%q]}]}`, hashOf(blobs[0]), now.UnixNano(), claim))
	equal(t, n.requestsFor(func() { n.follow() }).Get, 1)
	n.hasInTrash(1).mustNotServe(blobs[0])
}

func TestRoomsThatAreCountedAfterTheStartPushUploadsIntoTheTrash(t *testing.T) {
	c := newCluster(t)
	n := c.join(limitedTo(0, 0))
	blobs := n.fill(3)
	c.write(".drupe/shares/content", nil)
	n.options.MaxBucketBytes = 200
	n.restart()
	testkit.Eventually(t, "the limit is applied", func() bool { return n.BucketStats().Trash.Files == 1 })
	n.settle().endTightening()
	count := sync.OnceFunc(func() { n.CountRoom(bob, 100) })
	n.RecountRoomsWith(func(context.Context) error { count(); return nil })
	n.settle().endTightening().hasInTrash(2).lists(Query{}, blobs[2])
	equal(t, len(c.Keys(limitsPrefix)), 1)
}

func TestBucketTrashIsShownAndEmptiedBesideARunningNode(t *testing.T) {
	c := newCluster(t)
	n := c.join(limitedTo(0, 0))
	blobs := n.fill(4)
	n.restartWith(100, 0).hasInTrash(3)
	_, err := n.Block(hashOf(blobs[0]), Decision{}, false)
	must(t, err)
	for _, empty := range []bool{false, true} {
		n.follow().hasInTrash(2)
		found := map[Hash]int64{}
		must(t, BucketTrash(t.Context(), c.direct, empty, func(b TrashedBlob) { found[b.Hash] = b.Size }))
		equal(t, fmt.Sprint(found), fmt.Sprint(map[Hash]int64{hashOf(blobs[1]): 100, hashOf(blobs[2]): 100}))
	}
	n.follow().hasInTrash(0).restartWith(0, 0).lists(Query{}, blobs[3])
	c.hasObjects(keyOf(blobs[0], ".bin"), keyOf(blobs[3], ".bin"))
}

func TestLargeTrashComesBackNewestFirstThoughAnotherBlobCannotBeRemoved(t *testing.T) {
	c := newCluster(t)
	n, stuck := c.join(limitedTo(0, 0)), blobData("stuck", 100)
	blobs := n.fill(70) // more than one step's worth
	n.put(stuck, c.expiring(bob, time.Hour))
	n.restartWith(100, 0).hasInTrash(70)
	n.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, hashOf(stuck).String()) {
			refuse(w)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	n.options.MaxBucketBytes = 6800
	n.restart(func() { c.clock.Advance(time.Hour) })
	testkit.Eventually(t, "those that fit are back", func() bool { return n.BucketStats().Trash.Files == 3 })
	n.lists(Query{}, blobs[3:]...)
	c.clock.Advance(bucketTrashTime)
	testkit.Eventually(t, "the rest are purged", func() bool {
		_ = n.cluster().TrimOnce(t.Context())
		return n.BucketStats().Trash.Files == 0
	})
}
