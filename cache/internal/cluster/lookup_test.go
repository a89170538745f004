package cluster

import (
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

func TestLookUpIsNeverSharedWithOneThatBeganEarlier(t *testing.T) {
	shared := lookupGroup{running: map[blob.Hash]*lookupCall{}, queued: map[blob.Hash]*lookupCall{}}
	began, gate, stale := make(chan struct{}), make(chan struct{}), make(chan *blob.Record)
	go func() {
		found, _ := shared.do(blob.Hash{}, func() (*blob.Record, error) { close(began); <-gate; return nil, nil })
		stale <- found
	}()
	<-began
	time.AfterFunc(10*time.Millisecond, func() { close(gate) })
	uploaded := &blob.Record{}
	found, _ := shared.do(blob.Hash{}, func() (*blob.Record, error) { return uploaded, nil })
	equal(t, found, uploaded)
	equal(t, <-stale, nil)
	equal(t, len(shared.running)+len(shared.queued), 0)
}
