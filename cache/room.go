package cache

import (
	"context"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// Room is taken by something that is not a blob, and that the store knows nothing else of. It counts toward
// the limits, which with a bucket are the bucket's, and toward its owner's quota. Blobs are evicted for it,
// and never the other way round. It is not stored, so whoever took it says so again after a start.
type Room struct {
	store *Store
	owner Owner
	usage Usage
	// The rooms' mutex guards these.
	committed, released bool
}

// rooms are the totals of those that are taken.
type rooms struct {
	mu sync.Mutex // guards the rest
	// Only the filled ones evict, since the others' contents may yet fail to be stored.
	taken, committed Usage
	byOwner          index.UsageByOwner
	recount          func(context.Context) error
}

func (r *rooms) totals() (taken, committed Usage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.taken, r.committed
}

func (r *rooms) ownerUsage(owner Owner) Usage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byOwner[owner]
}

// charge is called with the mutex.
func (r *rooms) charge(owner Owner, change Usage) {
	r.taken = blob.AddUsage(r.taken, change)
	if r.byOwner[owner] = blob.AddUsage(r.byOwner[owner], change); r.byOwner[owner] == (Usage{}) {
		delete(r.byOwner, owner)
	}
}

// RecountRoomsWith names what brings the rooms up to date. It is called before a blob
// is evicted from a bucket for them, since another node may have given some up.
func (s *Store) RecountRoomsWith(recount func(context.Context) error) {
	s.rooms.mu.Lock()
	defer s.rooms.mu.Unlock()
	s.rooms.recount = recount
}

func (r *rooms) refresh(ctx context.Context) error {
	r.mu.Lock()
	recount, isEmpty := r.recount, r.committed == Usage{}
	r.mu.Unlock()
	if recount == nil || isEmpty {
		return nil
	}
	return recount(ctx)
}

// CountRoom is for what is stored already, and so cannot be refused.
func (s *Store) CountRoom(owner Owner, size int64) *Room {
	room := s.newRoom(owner, size)
	room.commit()
	return room
}

func (s *Store) newRoom(owner Owner, size int64) *Room {
	room := &Room{store: s, owner: owner, usage: Usage{Bytes: size, Files: 1}}
	s.rooms.mu.Lock()
	defer s.rooms.mu.Unlock()
	s.rooms.charge(owner, room.usage)
	return room
}

func (r *Room) commit() {
	all := &r.store.rooms
	all.mu.Lock()
	defer all.mu.Unlock()
	if !r.committed && !r.released {
		r.committed, all.committed = true, blob.AddUsage(all.committed, r.usage)
	}
}

// TakeRoom is the last word on what Admit and AdmitClaim foretell. It evicts nothing.
func (s *Store) TakeRoom(wanted Claim, size int64) (room *Room, err error) {
	err = s.backend.reserveRoom(wanted, size, func() error {
		err := s.checkUploadFits(size)
		if err == nil {
			room = s.newRoom(wanted.Owner, size)
		}
		return err
	})
	if err != nil && room != nil { // its batch failed
		room.Release()
		return nil, err
	}
	return room, err
}

// Clear evicts blobs until the store is within its limits. It is called once the room's contents are safe.
func (r *Room) Clear() error {
	r.commit()
	return r.store.backend.evictFor(r.usage)
}

// Release may be called more than once.
func (r *Room) Release() {
	all := &r.store.rooms
	all.mu.Lock()
	defer all.mu.Unlock()
	if r.released {
		return
	}
	r.released = true
	if all.charge(r.owner, blob.NegateUsage(r.usage)); r.committed {
		all.committed = blob.AddUsage(all.committed, blob.NegateUsage(r.usage))
	}
}
