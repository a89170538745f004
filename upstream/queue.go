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
	running *turns

	mu sync.Mutex // guards shares
	// shares says, by each job's key, whose share of the queue it counts against.
	shares map[string]string
}

func newPlaylistQueue() *playlistQueue {
	return &playlistQueue{running: newTurns(maxRunningPlaylists, maxRunningPlaylistsPerOwner), shares: map[string]string{}}
}

// add is false for a job that is there already.
func (q *playlistQueue) add(key string, owner cache.Owner) (bool, error) {
	share := string(owner[:])
	if owner == (cache.Owner{}) { // which may be anyone
		share = key
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if _, there := q.shares[key]; there {
		return false, nil
	}
	taken := 0
	for _, other := range q.shares {
		if other == share {
			taken++
		}
	}
	if len(q.shares) >= maxPlaylists || taken >= maxPlaylistsPerOwner {
		return false, fmt.Errorf("%w; the playlist is stored, and mirroring it again will get its files", ErrBusy)
	}
	q.shares[key] = share
	return true, nil
}

// run does a job that was added, once it has its turn.
func (q *playlistQueue) run(ctx context.Context, key string, job func()) {
	q.mu.Lock()
	share := q.shares[key]
	q.mu.Unlock()
	if release, err := q.running.take(ctx, share, math.MaxInt64); err == nil {
		job()
		release()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.shares, key)
}
