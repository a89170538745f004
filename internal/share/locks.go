package share

import (
	"context"
	"sync"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// lock is a mutex whose wait can be ended. It has room for one.
type lock chan struct{}

func (l lock) take(ctx context.Context) error {
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l lock) give() { <-l }

// locks has one for each share that is being changed, so that a crowd at one link holds up no other.
type locks struct {
	mu    sync.Mutex // guards inUse
	inUse map[shareformat.ID]*countedLock
}

type countedLock struct {
	lock
	users int
}

func (l *locks) take(ctx context.Context, id shareformat.ID) (give func(), err error) {
	l.mu.Lock()
	one := l.inUse[id]
	if one == nil {
		one = &countedLock{lock: make(lock, 1)}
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
	if err := one.take(ctx); err != nil {
		leave()
		return nil, err
	}
	return func() { one.give(); leave() }, nil
}
