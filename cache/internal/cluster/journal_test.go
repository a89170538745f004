package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestListingGoesPastAThousandKeysOfEveryKind(t *testing.T) {
	c := newCluster(t)
	a, b := c.join(), c.join()
	// All in one partition of a full scan, with one blob whose claims alone fill a page.
	var blobs [][]byte
	for i := 0; len(blobs) < s3.PageSize+50; i++ {
		if data := fmt.Append(nil, i); hashOf(data)[0]>>4 == 7 {
			blobs = append(blobs, data)
		}
	}
	must(t, ParallelEach(t.Context(), blobs, func(ctx context.Context, data []byte) error {
		snap := &snapshot{hash: hashOf(data), objects: []blobObject{{File: blob.File{Suffix: ".bin", Size: int64(len(data))}}}}
		snap.claims = []claimKey{newClaimKey(blob.StoredClaim{Owner: alice, Made: 1}, "text/plain")}
		now := time.Now()
		snap.began = index.TimeRange{Earliest: now.UnixNano(), Latest: now.UnixNano()}
		entry, _ := json.Marshal(journalEntry{[]journalChange{snap.journalChange()}})
		crowd := newClaimKey(blob.StoredClaim{Owner: blob.Owner(snap.hash), Made: 1}, "text/plain")
		return errors.Join(c.direct.Write(ctx, metadataDir(snap.hash)+snap.claims[0].name(), nil), c.direct.Write(ctx, keyOf(data), data),
			c.direct.Write(ctx, metadataDir(hashOf(blobs[0]))+crowd.name(), nil), c.direct.Write(ctx, DenyEntry{IsBan: true, ID: snap.hash}.key(), nil),
			c.direct.Write(ctx, journalKey(now)+snap.hash.String(), entry))
	}))
	equal(t, len(a.follow().listed(&alice)), len(blobs))
	fresh := c.join()
	equal(t, len(fresh.listed(&alice)), len(blobs))
	for _, data := range blobs {
		equal(t, len(fresh.listed(new(blob.Owner(hashOf(data))))), 1)
	}
	bans, err := fresh.ListDenylist(t.Context(), true)
	must(t, err)
	equal(t, len(bans), len(blobs))
	must(t, b.remove(hashOf(blobs[0])))
	c.hasMetadata(len(blobs) - 1)
}

func TestOldJournalEntriesArePrunedAndBadOnesPassedOver(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(), c.join(), testkit.Bytes("a", 10)
	c.write(journalKey(time.Now().Add(-JournalRetention-time.Minute))+"-old", []byte("{}"))
	c.write(journalKey(time.Now())+"-bad", []byte("not JSON"))
	c.write(journalKey(time.Now())+"-odd", fmt.Appendf(nil, `{"changes":[{},{"bar":"x"},{"blob":"%s","objects":[{"suffix":"/../x"}]}]}`, blob.Hash{}))
	a.upload(data, by(alice))
	b.follow().lists(data)
	must(t, b.housekeep(t.Context()))
	equal(t, len(c.Keys(journalPrefix)), 3)
}

func TestEntriesOfEveryBucketFormatAreRead(t *testing.T) {
	var objects map[string]string
	text, err := os.ReadFile("../../testdata/bucket-1/objects.json")
	must(t, errors.Join(err, json.Unmarshal(text, &objects)))
	var announced int
	for key, data := range objects {
		if !strings.HasPrefix(key, journalPrefix) {
			continue
		}
		var entry journalEntry
		must(t, json.Unmarshal([]byte(data), &entry))
		for _, change := range entry.Changes {
			if change.Blob != nil && change.snapshot(time.Now()).record() != nil {
				announced++
			}
		}
	}
	equal(t, announced, 2)
}
