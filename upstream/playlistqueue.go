package upstream

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/drupe-cache/drupe/cache"
)

const (
	maxRunningPlaylists         = 8
	maxRunningPlaylistsPerOwner = 2
	// These also count those that wait.
	maxPlaylists         = 256
	maxPlaylistsPerOwner = 32
)

// playlistQueue is the playlists whose files are being mirrored, or wait for that.
type playlistQueue struct {
	running *semaphore

	mu sync.Mutex // guards shares
	// shares says, by each job's key, whose share of the queue it counts against.
	quotaKeys map[string]string
}

func newPlaylistQueue() *playlistQueue {
	return &playlistQueue{running: newSemaphore(maxRunningPlaylists, maxRunningPlaylistsPerOwner), quotaKeys: map[string]string{}}
}

// add is false for a job that is there already.
func (q *playlistQueue) add(key string, owner cache.Owner) (bool, error) {
	quotaKey := string(owner[:])
	if owner == (cache.Owner{}) { // which may be anyone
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
	if len(q.quotaKeys) >= maxPlaylists || taken >= maxPlaylistsPerOwner {
		return false, fmt.Errorf("%w; the playlist is stored, and mirroring it again will get its files", ErrBusy)
	}
	q.quotaKeys[key] = quotaKey
	return true, nil
}

// run does a job that was added, once it has its turn.
func (q *playlistQueue) run(ctx context.Context, key string, job func()) {
	q.mu.Lock()
	quotaKey := q.quotaKeys[key]
	q.mu.Unlock()
	if release, err := q.running.acquire(ctx, quotaKey, math.MaxInt64); err == nil {
		job()
		release()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.quotaKeys, key)
}
