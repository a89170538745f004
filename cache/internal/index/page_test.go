package index

import (
	"reflect"
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

func TestDecodingIntoAUsedRecordLeavesNothingOfIt(t *testing.T) {
	var reused blob.Record
	for _, want := range []blob.Record{
		{Stored: 3, Verified: true, MediaType: "a/b", Files: []blob.File{{Suffix: ".a", Size: 1}, {Size: 1}}, State: blob.Damaged, Since: 4, FileTime: 5,
			Claims: []blob.StoredClaim{{Owner: blob.Owner{1}, Made: 2, Expiry: 9}, {Owner: blob.Owner{2}, Made: 3}}},
		{Hash: blob.Hash{1}, Stored: 6, Files: []blob.File{{Size: 2}}, Claims: []blob.StoredClaim{{Made: 6}}},
	} {
		if err := decodeRecordInto(&reused, want.Hash[:], EncodeRecord(&want)); err != nil || !reflect.DeepEqual(reused, want) {
			t.Errorf("got %+v and %v, want %+v", reused, err, want)
		}
	}
}
