package pending

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// run starts a queue whose groups go to store, until the test ends.
func run(t *testing.T, store func([]*Copy)) *Queue {
	q := NewQueue()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { q.Run(ctx, store) })
	t.Cleanup(func() {
		cancel()
		running.Wait()
	})
	return q
}

func hashOf(n int) blob.Hash { return blob.Hash{byte(n), byte(n >> 8)} }

func add(t *testing.T, q *Queue, n int, size int64) {
	c, err := q.Reserve(&blob.Incoming{Hash: hashOf(n), Size: size})
	if c == nil {
		t.Errorf("copy %d has no place: %v", n, err)
		return
	}
	q.Add(c)
}

func TestCopiesWaitForTheirGroupUnlessSomeoneWaitsForThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sizes []int
		q := run(t, func(group []*Copy) { sizes = append(sizes, len(group)) })
		start := time.Now()
		for n := range 4 {
			add(t, q, n, 1)
			synctest.Wait()
		}
		if again, err := q.Reserve(&blob.Incoming{Hash: hashOf(3)}); again != nil || err != nil {
			t.Errorf("a blob got a second place, or %v", err)
		}
		if q.Await(hashOf(2)); time.Since(start) > 0 {
			t.Error("a reader waited for the interval")
		}
		synctest.Wait()
		add(t, q, 4, 1)
		add(t, q, 5, 1)
		time.Sleep(groupInterval)
		if synctest.Wait(); !slices.Equal(sizes, []int{1, 3, 2}) {
			t.Errorf("the groups had %v copies", sizes)
		}
	})
}

func TestSlowStoreSlowsWritersAndLosesNothing(t *testing.T) {
	for size, fit := range map[int64]int64{1: 2048, 1 << 20: 64} {
		synctest.Test(t, func(t *testing.T) {
			const count = 3000
			var added, stored atomic.Int64
			gate := make(chan struct{})
			q := run(t, func(group []*Copy) {
				<-gate
				stored.Add(int64(len(group)))
			})
			go func() {
				for n := range count {
					add(t, q, n, size)
					added.Add(1)
				}
			}()
			if synctest.Wait(); added.Load() != fit {
				t.Errorf("%d copies of %d bytes are pending, want %d", added.Load(), size, fit)
			}
			close(gate)
			synctest.Wait()
			q.Close()
			if _, err := q.Reserve(&blob.Incoming{}); stored.Load() != count || !errors.Is(err, blob.ErrClosed) {
				t.Errorf("%d were stored, and a late one got %v", stored.Load(), err)
			}
		})
	}
}
