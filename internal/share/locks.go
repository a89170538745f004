package share

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// locks has one for each share that is being changed, so that a crowd at one link holds up no other.
type locks struct {
	mu    sync.Mutex // guards inUse
	inUse map[shareformat.ID]*countedLock
}

type countedLock struct {
	*semaphore.Weighted
	users int
}

func (l *locks) take(ctx context.Context, id shareformat.ID) (give func(), err error) {
	l.mu.Lock()
	one := l.inUse[id]
	if one == nil {
		one = &countedLock{Weighted: semaphore.NewWeighted(1)}
		l.inUse[id] = one
	}
	one.users++
	l.mu.Unlock()
	leave := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if one.users--; one.users == 0 {
			delete(l.inUse, id)
		}
	}
	if err := one.Acquire(ctx, 1); err != nil {
		leave()
		return nil, err
	}
	return func() { one.Release(1); leave() }, nil
}
