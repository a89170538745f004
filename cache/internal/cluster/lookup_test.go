package cluster

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

func TestLookUpIsNeverSharedWithOneThatBeganEarlier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := lookupGroup{running: map[blob.Hash]*lookupCall{}}
		began, gate, stale := make(chan struct{}), make(chan struct{}), make(chan *blob.Record)
		go func() {
			found, _ := group.do(t.Context(), blob.Hash{}, func() (*blob.Record, error) { close(began); <-gate; return nil, nil })
			stale <- found
		}()
		<-began
		go func() {
			synctest.Wait() // for the second look-up to queue behind the first
			close(gate)
		}()
		uploaded := &blob.Record{}
		found, _ := group.do(t.Context(), blob.Hash{}, func() (*blob.Record, error) { return uploaded, nil })
		equal(t, found, uploaded)
		equal(t, <-stale, nil)
		equal(t, len(group.running), 0)
	})
}

func TestCallerWhoGivesUpEndsOnlyItsOwnLookUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group, answer := lookupGroup{running: map[blob.Hash]*lookupCall{}}, make(chan error)
		type caller struct {
			giveUp func()
			result chan error
		}
		call := func() caller {
			ctx, cancel := context.WithCancel(t.Context())
			c := caller{cancel, make(chan error, 1)}
			go func() {
				_, err := group.do(ctx, blob.Hash{}, func() (*blob.Record, error) {
					select {
					case err := <-answer:
						return nil, err
					case <-ctx.Done():
						return nil, ctx.Err()
					}
				})
				c.result <- err
			}()
			synctest.Wait()
			return c
		}
		giveUp := func(c caller) {
			c.giveUp()
			equal(t, <-c.result, context.Canceled)
			synctest.Wait()
		}

		running, waiting, next := call(), call(), call()
		giveUp(waiting)
		giveUp(running)
		patient := []caller{call(), call(), call()}
		giveUp(next)
		answer <- nil // one look-up serves all three
		for _, c := range patient {
			equal(t, <-c.result, nil)
		}

		down, sharing := errors.New("the bucket is down"), []caller{call(), call()}
		answer <- down
		for _, c := range sharing {
			equal(t, <-c.result, down)
		}
		equal(t, len(group.running), 0)
	})
}
