package cluster

import (
	"fmt"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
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
	a.options.MaxBytes = 2500
	oneStep, err := a.chooseVictims()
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
