package cache

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestUploadIsServedByAnotherNodeAtOnce(t *testing.T) {
	c := newCluster(t)
	a, b, data, empty := c.join(Options{}), c.join(Options{}), blobData("a", 1000), []byte{}
	b.mustNotServe(data)
	const apk = "application/vnd.android.package-archive"
	stored, created, err := a.tryPut(data, apk, c.expiring(alice, time.Hour))
	must(t, err)
	equal(t, created, true)
	equal(t, b.mustServe(data), stored)
	equal(t, b.mustHold(data), stored)
	equal(t, a.mustHold(data), stored)
	equal(t, stored.Type, apk)

	a.put(empty, by(bob))
	b.mustServe(empty)
	a.put(blobData("from an upstream", 10), nil)
	c.hasObjects(keyOf(data, blob.NewSuffix(stored.Expires.Unix(), "apk")), keyOf(empty, blob.NewSuffix(0, "bin")))
	c.join(Options{}).lists(Query{}, data, empty).lists(Query{Owner: &bob}, empty)
}

func TestClaimsAreSharedAndTheLastTakesTheBlobFromEveryNode(t *testing.T) {
	c := newCluster(t)
	a, b, third, data := c.join(Options{HotBytes: 1 << 20}), c.join(Options{}), c.join(Options{HotBytes: 1 << 20}), blobData("a", 100)
	a.put(data, by(alice))
	if _, created, err := b.tryPut(data, "image/x-other", by(bob)); err != nil || created {
		t.Fatal(created, err)
	}
	equal(t, third.mustServe(data).Type, "application/octet-stream") // the bytes do not bear out the second key's type
	third.mustHold(data)
	wantErr(t, third.Release(hashOf(data), Owner{9}), ErrNotOwner)
	must(t, b.Release(hashOf(data), alice))
	a.follow().lists(Query{Owner: &alice}).lists(Query{Owner: &bob}, data).mustHold(data)

	must(t, a.Release(hashOf(data), bob))
	for _, n := range []*node{a, b.follow(), third.follow()} {
		n.lists(Query{}).mustNotServe(data)
		equal(t, n.expectConsistent(), Usage{})
	}
	wantErr(t, b.Release(hashOf(data), bob), ErrNotFound)
	c.hasObjects()
	c.hasMetadata(0)
}

func TestRenewalReplacesTheClaimAndKeepsTheKeysExpiryTrue(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(Options{HotBytes: 1 << 20}), c.join(Options{}), blobData("a", 100)
	a.put(data, c.expiring(alice, time.Hour))
	a.mustHold(data)
	longer := b.put(data, c.expiring(alice, 2*time.Hour))
	c.hasObjects(keyOf(data, blob.NewSuffix(longer.Expires.Unix(), "bin")))
	c.hasMetadata(1)
	c.clock.Advance(90 * time.Minute)
	equal(t, a.mustServe(data).Ends, longer.Ends) // though it has not followed the journal

	_, err := a.Claim(hashOf(data), Claim{Owner: bob})
	must(t, err)
	c.hasObjects(keyOf(data, ".bin"))
	must(t, a.Release(hashOf(data), bob))
	c.clock.Advance(time.Hour)
	a.mustNotServe(data)
	b.trim().mustNotServe(data)
	c.hasObjects()
	c.hasMetadata(0)
	equal(t, b.BucketStats().Evictions.Expired, Usage{Bytes: 100, Files: 1})
}

func TestAlmondBucketIsServedAsItIs(t *testing.T) {
	c := newCluster(t)
	photo, text, expired, twice := testkit.Sample("photo.jpg"), []byte("plain text\n"), blobData("expired", 10), blobData("twice", 10)
	soon := c.clock.Now().Unix() + 3600
	keys := []string{
		keyOf(photo, ".jfif"), keyOf(text, ".asm"), keyOf(twice, ""), keyOf(twice, blob.NewSuffix(soon, "aaf")),
		"0/0/" + hashOf(photo).String(), "0/stray", "quarantine/" + hashOf(expired).String(),
	}
	for i, data := range [][]byte{photo, text, twice, twice, photo, text, expired} {
		c.write(keys[i], data)
	}
	c.write(keyOf(expired, "_1000.bin"), expired)
	n := c.join(Options{})
	equal(t, n.mustServe(photo).Type, "image/jpeg")
	equal(t, strings.HasPrefix(n.mustServe(text).Type, "text/plain"), true)
	equal(t, n.mustServe(twice).Ends, time.Time{})
	n.mustNotServe(expired)
	equal(t, len(n.listed(Query{})), 3)
	c.hasObjects(keys...)
	c.hasMetadata(0)

	// No uploader can take away or shorten what Almond stored.
	wantErr(t, n.Release(hashOf(photo), alice), ErrNotOwner)
	n.put(photo, c.expiring(alice, time.Minute))
	must(t, n.Release(hashOf(photo), alice))
	c.clock.Advance(time.Hour)
	c.join(Options{}).mustServe(photo)
	must(t, n.Remove(hashOf(twice)))
	c.hasObjects(append(keys[:2:2], keys[4:]...)...)
}

func TestUploadMendsADamagedObject(t *testing.T) {
	c := newCluster(t)
	data := blobData("a", 100)
	c.write(keyOf(data, ".aaf"), blobData("rot", 100))
	a := c.join(Options{})
	_, _, _ = a.read(data)
	a.mustLack(data)
	a.put(data, by(alice))
	c.join(Options{}).mustServe(data)
}

func TestRequestsPerOperation(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(Options{}), c.join(Options{}), blobData("a", 100)
	a.do(a.cluster().HousekeepingWorker) // so that the run which the start began is over
	b.do(b.cluster().HousekeepingWorker)
	equal(t, a.requestsFor(func() { a.mustNotServe(data) }), s3.Requests{List: 1})
	equal(t, a.requestsFor(func() { a.put(data, by(alice)) }), s3.Requests{List: 4, Put: 4, Delete: 1})
	equal(t, b.requestsFor(func() { b.follow() }), s3.Requests{List: 1, Get: 1})
	equal(t, b.requestsFor(func() { b.follow() }), s3.Requests{List: 1})
	equal(t, b.requestsFor(func() { b.mustServe(data) }), s3.Requests{Get: 1})
	equal(t, b.requestsFor(func() { b.mustHold(data); b.lists(Query{}, data) }), s3.Requests{})
	equal(t, a.requestsFor(func() { must(t, a.Release(hashOf(data), alice)) }), s3.Requests{List: 4, Put: 2, Delete: 3})
	a.put(data, by(alice))
	b.follow()
	other := blobData("b", 100)
	a.put(other, by(alice))
	equal(t, b.requestsFor(func() { b.mustServe(other) }), s3.Requests{List: 3, Get: 1})
}

func TestBlocksAndBansHoldOnEveryNode(t *testing.T) {
	c := newCluster(t)
	a, b, kept, discarded := c.join(Options{}), c.join(Options{HotBytes: 1 << 20}), blobData("kept", 100), blobData("discarded", 100)
	b.put(kept, by(alice))
	b.put(discarded, by(alice))
	b.mustHold(kept)
	decision := Decision{By: bob, At: time.Unix(1700000000, 0), Reason: "spam"}
	block, err := a.Block(hashOf(kept), decision, false)
	must(t, err)
	equal(t, block, Block{hashOf(kept), decision, true})
	_, err = a.Block(hashOf(discarded), Decision{}, true)
	must(t, err)
	must(t, a.Ban(bob, decision))
	c.hasObjects(keyOf(kept, ".bin"))

	// Quarantine counts toward no limit.
	for _, n := range []*node{a, b.follow(), c.join(Options{MaxBucketBytes: 1})} {
		n.trim().lists(Query{}).mustNotServe(kept)
		wantErr(t, n.AdmitClaim(*by(alice), 1, hashOf(discarded)), ErrBlocked)
		wantErr(t, n.AdmitClaim(*by(bob), 1), ErrBanned)
		equal(t, n.expectConsistent(), Usage{})
		blocks, err := n.Blocks()
		must(t, err)
		equal(t, len(blocks), 2)
		equal(t, blocks[0], block)
	}
	restored, err := b.Unblock(hashOf(kept))
	must(t, err)
	equal(t, restored, true)
	must(t, b.Unban(bob))
	wantErr(t, b.Unban(bob), ErrNotBarred)
	a.follow().lists(Query{Owner: &alice}, kept).mustServe(kept)
	must(t, a.AdmitClaim(*by(bob), 1))
}

func TestUploadThatSlipsPastABlockIsDiscardedToo(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(Options{}), c.join(Options{}), blobData("a", 100)
	_, err := a.Block(hashOf(data), Decision{}, true)
	must(t, err)
	b.put(data, by(alice))
	a.trim().mustNotServe(data)
	c.hasObjects()
	b.follow().mustNotServe(data)
}

func TestQuotaCountsTheUploadsOfAllNodes(t *testing.T) {
	c := newCluster(t)
	a, b, first, second := c.join(Options{}), c.join(Options{}), blobData("a", 600), blobData("b", 600)
	limited := &Claim{Owner: alice, Quota: 1000}
	held, gate := make(chan struct{}), make(chan struct{})
	a.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, keyOf(first, ".bin")) {
			close(held)
			<-gate
		}
		server.ServeHTTP(w, r)
	})
	done := make(chan error)
	go func() { _, _, err := a.tryPut(first, "", limited); done <- err }()
	<-held
	_, _, err := a.tryPut(second, "", limited)
	close(gate)
	wantErr(t, err, ErrQuota)
	must(t, <-done)
	a.tap.Set(nil)

	wantErr(t, b.follow().AdmitClaim(*limited, 600, hashOf(second)), ErrQuota)
	b.put(first, limited)
	must(t, a.Release(hashOf(first), alice))
	must(t, b.AdmitClaim(*limited, 600, hashOf(second)))
}

func TestBucketIsTrimmedOldestFirstByManyNodesAtOnce(t *testing.T) {
	c := newCluster(t)
	filler, blobs := c.join(Options{}), [][]byte{}
	options := Options{MaxBucketBytes: 1000, MaxAge: 10 * time.Hour}
	nodes := []*node{c.join(options), c.join(options), c.join(options)}
	for i := range 40 {
		blobs = append(blobs, blobData(fmt.Sprint(i), 100))
		filler.put(blobs[i], by(alice))
		c.clock.Advance(time.Minute)
	}
	for _, n := range nodes {
		n.cluster().TrimWorker.Trigger()
	}
	for _, n := range nodes {
		n.trim()
	}
	filler.follow().lists(Query{}, blobs[30:]...).mustNotServe(blobs[0])
	equal(t, len(c.Blobs()), 10)

	// A renewed blob goes to the back, and an upload is answered only once there is room.
	nodes[0].put(blobs[30], by(bob))
	large := blobData("large", 250)
	nodes[1].follow().put(large, by(bob))
	equal(t, len(c.Blobs()), 8)
	nodes[2].follow().lists(Query{}, append(blobs[34:], blobs[30], large)...)
	_, _, err := nodes[2].tryPut(blobData("too large", 1001), "", by(bob))
	wantErr(t, err, ErrTooLarge)

	c.clock.Advance(10*time.Hour - time.Minute)
	nodes[2].trim().lists(Query{}, blobs[30], large)
	c.hasObjects(keyOf(blobs[30], ".bin"), keyOf(large, ".bin"))
	c.hasMetadata(3)
}

func TestLocalEvictionLeavesTheBucketAlone(t *testing.T) {
	c := newCluster(t)
	n, blobs := c.join(Options{MaxBytes: 250, MaxFiles: 2}), [][]byte{blobData("a", 100), blobData("b", 100), blobData("c", 100), blobData("oversized", 300)}
	for _, data := range blobs {
		n.put(data, by(alice))
	}
	n.mustLack(blobs[0])
	for _, data := range blobs {
		n.trim().mustServe(data)
	}
	equal(t, n.lists(Query{}, blobs...).expectConsistent(), Usage{Bytes: 200, Files: 2})
	equal(t, len(c.Blobs()), 4)
}

func TestNodeCatchesUpAfterAnAbsenceOfAnyLength(t *testing.T) {
	for name, whileAway := range map[string]func(*testCluster){
		"brief": func(*testCluster) {},
		"longer than the journal": func(c *testCluster) {
			must(c.t, os.RemoveAll(filepath.Join(c.Dir, journalPrefix)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			a, away, deleted, blocked, added := c.join(Options{}), c.join(Options{}), blobData("a", 10), blobData("b", 10), blobData("c", 10)
			away.put(deleted, by(alice))
			away.put(blocked, by(alice))
			away.restart(func() {
				must(t, a.Release(hashOf(deleted), alice))
				_, err := a.Block(hashOf(blocked), Decision{}, false)
				must(t, err)
				a.put(added, by(alice))
				whileAway(c)
			})
			equal(t, away.settle().lists(Query{}, added).expectConsistent(), Usage{})
		})
	}
}

func TestStaleCatalogIsNeitherListedNorEvictedBy(t *testing.T) {
	c := newCluster(t)
	n, data := c.join(Options{indexWait: time.Millisecond, ProtectUploads: true, Listed: []Owner{alice}}), blobData("a", 100)
	n.put(data, by(alice))
	must(t, n.update(func(b *batch) error {
		b.markDirty(b.Catalog().SetJournalCursor(time.Now().Add(-cluster.JournalRetention)))
		return nil
	}))
	n.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.URL.Query().Get("prefix") == "f/" {
			refuse(w)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	n.options.MaxBucketBytes = 150
	n.restart()
	other := blobData("b", 100)
	n.put(other, by(alice))
	_, _, err := n.trim().List(Query{Limit: 1})
	wantErr(t, err, ErrIndexing)
	_, err = n.TakeRoom(Claim{Owner: bob, Unlisted: true}, 1)
	wantErr(t, err, ErrIndexing)
	equal(t, len(c.Blobs()), 2)
	n.tap.Set(nil)
	testkit.Eventually(t, "the full scan ends", func() bool { return n.cluster().ScanWorker.Trigger().Wait(t.Context()) == nil })
	n.trim().lists(Query{}, other)
}

func TestLostIndexIsRebuiltFromTheBucket(t *testing.T) {
	c := newCluster(t)
	n, data := c.join(Options{}), blobData("a", 100)
	n.put(data, by(alice))
	n.restart(func() { must(t, os.Remove(n.indexPath())) })
	n.settle().lists(Query{Owner: &alice}, data)
	n.restart(func() { must(t, errors.Join(os.Remove(n.indexPath()), os.RemoveAll(n.StatePath("records")))) })
	must(t, n.settle().lists(Query{Owner: &alice}, data).Release(hashOf(data), alice))
	n.mustNotServe(data)
}

func TestStartNeedsTheBucketOnlyTheFirstTime(t *testing.T) {
	c := newCluster(t)
	n, held, blocked := c.join(Options{}), blobData("a", 100), blobData("b", 100)
	n.put(held, by(alice))
	_, err := n.Block(hashOf(blocked), Decision{}, false)
	must(t, err)
	n.restart(c.Kill)
	n.mustHold(held)
	equal(t, n.Blocked(hashOf(blocked)), true)
	_, _, err = n.read(blobData("c", 100))
	wantErr(t, err, ErrUnavailable)
	_, err = Open(Options{Path: t.TempDir(), Bucket: gateway.Open(t, c.URL, 0)})
	wantErr(t, err, ErrUnavailable)

	c.Restart()
	testkit.Eventually(t, "the bucket is back", func() bool { return n.cluster().FollowWorker.Trigger().Wait(t.Context()) == nil })
	n.put(blobData("c", 100), by(alice))

	c.write(formatKey, []byte(`{"format":2}`))
	_, err = Open(Options{Path: t.TempDir(), Bucket: c.direct})
	equal(t, err != nil && strings.Contains(err.Error(), "use a newer version"), true)
}

func TestUnlistedUploadsLeaveTheBucketFirstAndNeverEvictListedOnes(t *testing.T) {
	c := newCluster(t)
	options, stranger := Options{MaxBucketBytes: 400, ProtectUploads: true, Listed: []Owner{alice}}, Claim{Owner: bob, Unlisted: true}
	n, behind := c.join(options), c.join(options)
	listed := n.fill(2)
	_, err := behind.TakeRoom(stranger, 201)
	wantErr(t, err, ErrNoSpace)
	wantErr(t, n.AdmitClaim(stranger, 201), ErrNoSpace)
	_, _, err = n.tryPut(blobData("too much", 201), "", &stranger)
	wantErr(t, err, ErrNoSpace)

	// Together these are too large, and only push each other out.
	var uploads sync.WaitGroup
	for i, through := range []*node{n, n, behind, behind} {
		uploads.Go(func() {
			if _, _, err := through.tryPut(blobData(fmt.Sprint(i), 150), "", &stranger); err != nil {
				t.Error(err)
			}
		})
	}
	uploads.Wait()
	n.trim().lists(Query{Owner: &alice}, listed...)
	equal(t, len(n.listed(Query{Owner: &bob})), 1)

	large := blobData("large", 300)
	n.put(large, by(alice))
	n.lists(Query{}, listed[1], large).put(large, &stranger)
	must(t, behind.Release(hashOf(listed[1]), alice))
	must(t, n.AdmitClaim(stranger, 100))
}
