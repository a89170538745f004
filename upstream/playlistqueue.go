package upstream

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

const (
	maxRunningPlaylists         = 8
	maxRunningPlaylistsPerOwner = 2
	// maxPlaylists and maxPlaylistsPerOwner count the playlists that wait as well as those that run.
	maxPlaylists         = 256
	maxPlaylistsPerOwner = 32
)

// playlistQueue limits the playlist jobs that run or wait, in total, for each owner and
// for each client.
type playlistQueue struct {
	running *limit.Semaphore
	queued  limit.Budget

	mu sync.Mutex // guards quotaKeys
	// quotaKeys maps each job's key to the key under which the per-owner limits count it.
	// That is the owner or, for an anonymous job, the job's own key.
	quotaKeys map[string]string
}

func newPlaylistQueue() *playlistQueue {
	return &playlistQueue{running: limit.NewSemaphore(maxRunningPlaylists, maxRunningPlaylistsPerOwner), queued: limit.Budget{Limit: maxPlaylists}, quotaKeys: map[string]string{}}
}

// add registers a job, for which the caller must then call run. It returns false with no
// error if the job is already queued, and false with ErrBusy if the queue, or the owner's
// or the client's part of it, is full.
func (q *playlistQueue) add(key string, owner cache.Owner, client limit.Client) (bool, error) {
	quotaKey := string(owner[:])
	if owner == (cache.Owner{}) { // anonymous, so it may be anyone
		quotaKey = key
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if _, there := q.quotaKeys[key]; there {
		return false, nil
	}
	taken := 0
	for _, other := range q.quotaKeys {
		if other == quotaKey {
			taken++
		}
	}
	if taken >= maxPlaylistsPerOwner || !q.queued.Reserve(client, 1) {
		return false, fmt.Errorf("%w; the playlist is stored, and mirroring it again will get its files", ErrBusy)
	}
	q.quotaKeys[key] = quotaKey
	return true, nil
}

// run waits for a slot, calls job, and removes the job that was added under key. If ctx
// ends first, job is not called.
func (q *playlistQueue) run(ctx context.Context, key string, client limit.Client, job func()) {
	q.mu.Lock()
	quotaKey := q.quotaKeys[key]
	q.mu.Unlock()
	if release, err := q.running.Acquire(ctx, client, quotaKey, math.MaxInt64); err == nil {
		job()
		release()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.quotaKeys, key)
	q.queued.Release(client, 1)
}
