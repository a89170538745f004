package cluster

import (
	"fmt"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestSteadyExpiryDoesNotKeepTheBucketOverItsLimit(t *testing.T) {
	c := newCluster(t)
	a, shared := c.join(), testkit.Bytes("shared", 1000)
	a.upload(shared, by(bob))
	a.upload(shared, c.expiring(alice, time.Second))
	a.upload(testkit.Bytes("brief", 1000), c.expiring(alice, time.Second))
	var lasting [][]byte
	for i := range 3 {
		lasting = append(lasting, testkit.Bytes(fmt.Sprint(i), 1000))
		a.upload(lasting[i], by(alice))
	}
	c.clock.Advance(time.Second)
	oneStep, err := a.chooseVictims(&policy{limits: limits{Applied: limit.Applied{Bytes: 2500}}}, c.clock.Now())
	must(t, err)
	must(t, parallelAll(t.Context(), oneStep, a.Evict))
	a.lists(lasting[1:]...)
	c.hasObjects(keyOf(lasting[1]), keyOf(lasting[2]))
}

func TestOldClaimThatSyncHasJustWrittenIsNotTakenForAbandoned(t *testing.T) {
	c := newCluster(t)
	old := newClaimKey(blob.StoredClaim{Owner: alice, Made: time.Now().Add(-2 * GarbageAge).UnixNano()}, "text/plain")
	c.write(metadataDir(blob.Hash{})+old.name(), nil)
	c.join()
	c.hasMetadata(1)
}

func TestUploadUnderAClockFarAheadLeavesTheAgeOfLaterOnesAlone(t *testing.T) {
	const tenYears = 10 * 365 * 24 * time.Hour
	c := newCluster(t)
	a, early := c.join(), testkit.Bytes("early", 10)
	c.clock.Advance(tenYears)
	a.upload(early, by(alice))
	c.clock.Advance(-tenYears)
	for i, n := range []*node{a, c.join()} {
		info, _, err := n.tryUpload(testkit.Bytes(fmt.Sprint(i), 10), by(alice))
		must(t, err)
		found, err := n.Find(info.Hash)
		must(t, err)
		equal(t, found.Expired(c.clock.Now().Add(time.Minute+time.Second), time.Minute), true)
	}
}
