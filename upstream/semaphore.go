package upstream

import (
	"context"
	"sync"
	"time"
)

// maxUsersPerKey bounds the callers that hold or wait for a slot under one key.
const maxUsersPerKey = 4096

// semaphore limits concurrent work both in total and for each key, so that one key cannot
// take all the slots. A key is a host for requests, and an owner for playlists.
type semaphore struct {
	all    chan struct{}
	perKey int

	mu   sync.Mutex // guards keys, and each one's users
	keys map[string]*keySlots
}

// keySlots is one key's part of a semaphore.
type keySlots struct {
	taken chan struct{}
	// users counts the callers that hold or wait for a slot.
	users int
}

func newSemaphore(total, perKey int) *semaphore {
	return &semaphore{all: make(chan struct{}, total), perKey: perKey, keys: map[string]*keySlots{}}
}

// acquire waits for a slot under key. It returns ErrBusy if that takes longer than
// timeout, or too many callers are waiting. release may be called more than once.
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

// enter counts a caller under key, and returns that key's slots. It returns nil if the key
// already has maxUsersPerKey.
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

// leave undoes enter, and forgets a key that has no users left.
func (s *semaphore) leave(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys[key].users--; s.keys[key].users == 0 {
		delete(s.keys, key)
	}
}

// takeSlot waits for room in slots and takes it, or returns the cause with which ctx
// ended.
func takeSlot(ctx context.Context, slots chan<- struct{}) error {
	select {
	case slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
