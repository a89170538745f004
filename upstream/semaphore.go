package upstream

import (
	"context"
	"sync"
	"time"
)

const maxUsersPerKey = 4096

// turns bounds the requests under way, and keeps one slow host from taking them all.
type semaphore struct {
	all    chan struct{}
	perKey int

	mu   sync.Mutex // guards hosts, and each one's users
	keys map[string]*keySlots
}

type keySlots struct {
	taken chan struct{}
	users int
}

func newSemaphore(total, perKey int) *semaphore {
	return &semaphore{all: make(chan struct{}, total), perKey: perKey, keys: map[string]*keySlots{}}
}

// take waits for a turn, and gives ErrBusy if that takes too long or too many wait.
func (s *semaphore) acquire(ctx context.Context, key string, timeout time.Duration) (release func(), err error) {
	k := s.enter(key)
	if k == nil {
		return nil, ErrBusy
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, ErrBusy)
	defer cancel()
	if err = takeSlot(ctx, k.taken); err == nil {
		if err = takeSlot(ctx, s.all); err != nil {
			<-k.taken
		}
	}
	if err != nil {
		s.leave(key)
		return nil, err
	}
	return sync.OnceFunc(func() {
		<-s.all
		<-k.taken
		s.leave(key)
	}), nil
}

func (s *semaphore) enter(key string) *keySlots {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := s.keys[key]
	if k == nil {
		k = &keySlots{taken: make(chan struct{}, s.perKey)}
		s.keys[key] = k
	}
	if k.users == maxUsersPerKey {
		return nil
	}
	k.users++
	return k
}

func (s *semaphore) leave(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys[key].users--; s.keys[key].users == 0 {
		delete(s.keys, key)
	}
}

func takeSlot(ctx context.Context, slots chan<- struct{}) error {
	select {
	case slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
