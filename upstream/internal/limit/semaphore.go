package limit

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// maxUsersPerKey bounds the callers that hold or wait for a slot under one key.
	maxUsersPerKey = 4096
	// keyShare keeps room for a client's other keys: one key gets another slot only while the client
	// could take keyShare times as many more as that key has. So hosts that never answer get fewer
	// and fewer of a client's slots, and leave some for the hosts that do.
	keyShare = 3
)

// ErrBusy means that no slot was free in time.
var ErrBusy = errors.New("too many blobs are being fetched")

// Semaphore limits concurrent work in total and for each key, and gives each client a part of both.
// A key is a host for requests, and an owner for playlists. Its methods may be called concurrently.
type Semaphore struct {
	total, perKey int

	mu    sync.Mutex // guards all below, and each count and ticket
	taken int
	// counts has an entry for each key, client, and client with key, that has users.
	counts map[scope]*count
	// waiting has the callers that may not take a slot now, oldest first.
	waiting []*ticket
}

// scope says whose slots a count is for. Either field may be zero.
type scope struct {
	client Client
	key    string
}

// count is the slots that are taken in a scope, and the users that hold or wait for one.
type count struct {
	scope
	taken, users int
}

// ticket is one caller's place in a Semaphore. ofClient and ofBoth are nil for the zero Client.
type ticket struct {
	ofKey, ofClient, ofBoth *count
	// granted is closed when a caller that had to wait gets its slot.
	granted     chan struct{}
	holds, left bool
}

// NewSemaphore returns a Semaphore with total slots, of which one key may have perKey.
func NewSemaphore(total, perKey int) *Semaphore {
	return &Semaphore{total: total, perKey: perKey, counts: map[scope]*count{}}
}

// Acquire waits for a slot for a client under key, which must not be empty. It returns ErrBusy if
// that takes longer than timeout or too many callers are waiting, and ctx's cause if that ends
// first. release may be called more than once.
func (s *Semaphore) Acquire(ctx context.Context, client Client, key string, timeout time.Duration) (release func(), err error) {
	t := s.enter(client, key)
	if t == nil {
		return nil, ErrBusy
	}
	if t.granted != nil {
		ctx, cancel := context.WithTimeoutCause(ctx, timeout, ErrBusy)
		defer cancel()
		select {
		case <-t.granted:
		case <-ctx.Done():
			s.leave(t)
			return nil, context.Cause(ctx)
		}
	}
	return func() { s.leave(t) }, nil
}

// HasRoom reports whether Acquire would give the client a slot under key without a wait.
func (s *Semaphore) HasRoom(client Client, key string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.newTicket(client, key)
	defer s.adjust(t, -1, 0)
	return s.mayTake(t)
}

// Idle reports whether no caller holds or waits for a slot.
func (s *Semaphore) Idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.taken == 0 && len(s.counts) == 0
}

// enter returns a ticket that has a slot or waits for one. It returns nil if the key has too many
// users, or the client has its part of them.
func (s *Semaphore) enter(client Client, key string) *ticket {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.newTicket(client, key)
	switch free := maxUsersPerKey - t.ofKey.users; {
	case free < 0, client.IsValid() && headroom(client, t.ofBoth.users-1, free+1) < 0:
		s.adjust(t, -1, 0)
		return nil
	case s.mayTake(t):
		t.holds = true
		s.adjust(t, 0, 1)
	default:
		t.granted = make(chan struct{})
		s.waiting = append(s.waiting, t)
	}
	return t
}

// leave gives up a ticket's slot or its place in the queue, and gives slots to the waiting callers
// that may now take one.
func (s *Semaphore) leave(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.left {
		return
	}
	if t.left = true; !t.holds {
		s.adjust(t, -1, 0)
		s.waiting = slices.DeleteFunc(s.waiting, func(other *ticket) bool { return other == t })
		return
	}
	s.adjust(t, -1, -1)
	s.waiting = slices.DeleteFunc(s.waiting, func(next *ticket) bool {
		if next.holds = s.mayTake(next); next.holds {
			s.adjust(next, 0, 1)
			close(next.granted)
		}
		return next.holds
	})
}

// mayTake reports whether a slot is free, and within the parts of the ticket's key and client.
func (s *Semaphore) mayTake(t *ticket) bool {
	free, freeOfKey := s.total-s.taken, s.perKey-t.ofKey.taken
	if free == 0 || freeOfKey == 0 {
		return false
	}
	if t.ofClient == nil {
		return true
	}
	client, held := t.ofClient.client, t.ofBoth.taken
	return headroom(client, held, freeOfKey) >= 0 && headroom(client, t.ofClient.taken, free) >= keyShare*held
}

// newTicket returns a ticket that counts as a user in each of its scopes.
func (s *Semaphore) newTicket(client Client, key string) *ticket {
	t := &ticket{ofKey: s.countOf(scope{key: key})}
	if client.IsValid() {
		t.ofClient, t.ofBoth = s.countOf(scope{client: client}), s.countOf(scope{client, key})
	}
	s.adjust(t, 1, 0)
	return t
}

func (s *Semaphore) countOf(of scope) *count {
	c := s.counts[of]
	if c == nil {
		c = &count{scope: of}
		s.counts[of] = c
	}
	return c
}

// adjust adds users and taken slots to each of a ticket's counts, and forgets those with no users.
func (s *Semaphore) adjust(t *ticket, users, taken int) {
	s.taken += taken
	for _, c := range [...]*count{t.ofKey, t.ofClient, t.ofBoth} {
		if c == nil {
			continue
		}
		c.taken += taken
		if c.users += users; c.users == 0 {
			delete(s.counts, c.scope)
		}
	}
}
