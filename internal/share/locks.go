package share

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// lockTable has a lock for each share that is being changed, so that a crowd at one link holds up
// no other link.
type lockTable struct {
	mu    sync.Mutex // guards inUse
	inUse map[shareformat.ID]*countedLock
}

// countedLock is one share's lock. users counts those who hold it or wait for it, and the last of
// them removes it from the table.
type countedLock struct {
	*semaphore.Weighted
	users int
}

// lock takes a share's lock, and returns the function that releases it. It fails only if ctx ends
// first.
func (l *lockTable) lock(ctx context.Context, id shareformat.ID) (unlock func(), err error) {
	l.mu.Lock()
	entry := l.inUse[id]
	if entry == nil {
		entry = &countedLock{Weighted: semaphore.NewWeighted(1)}
		l.inUse[id] = entry
	}
	entry.users++
	l.mu.Unlock()
	leave := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if entry.users--; entry.users == 0 {
			delete(l.inUse, id)
		}
	}
	if err := entry.Acquire(ctx, 1); err != nil {
		leave()
		return nil, err
	}
	return func() { entry.Release(1); leave() }, nil
}
