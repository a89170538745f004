package cluster

import (
	"testing"
	"testing/synctest"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

func TestLookUpIsNeverSharedWithOneThatBeganEarlier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := lookupGroup{running: map[blob.Hash]*lookupCall{}, queued: map[blob.Hash]*lookupCall{}}
		began, gate, stale := make(chan struct{}), make(chan struct{}), make(chan *blob.Record)
		go func() {
			found, _ := group.do(blob.Hash{}, func() (*blob.Record, error) { close(began); <-gate; return nil, nil })
			stale <- found
		}()
		<-began
		go func() {
			synctest.Wait() // for the second look-up to queue behind the first
			close(gate)
		}()
		uploaded := &blob.Record{}
		found, _ := group.do(blob.Hash{}, func() (*blob.Record, error) { return uploaded, nil })
		equal(t, found, uploaded)
		equal(t, <-stale, nil)
		equal(t, len(group.running)+len(group.queued), 0)
	})
}
