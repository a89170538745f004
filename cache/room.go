package cache

import (
	"cmp"
	"fmt"
	"sync"
)

// Room is taken by something that is not a blob, and that the store knows nothing else of. It counts toward
// the limits, which with a bucket are the bucket's, and toward its owner's quota. Blobs are evicted for it,
// and never the other way round. It is not stored, so whoever took it says so again after a start.
type Room struct {
	store    *Store
	owner    Owner
	size     int64
	released sync.Once
}

// rooms are the totals of those that are taken.
type rooms struct {
	mu      sync.Mutex // guards the rest
	total   Usage
	byOwner charges
}

func (r *rooms) add(owner Owner, change Usage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.total = r.total.plus(change)
	if r.byOwner[owner] = r.byOwner[owner].plus(change); r.byOwner[owner] == (Usage{}) {
		delete(r.byOwner, owner)
	}
}

func (r *rooms) all() Usage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.total
}

func (r *rooms) of(owner Owner) Usage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byOwner[owner]
}

// roomsOnDisk is what counts toward the folder's limits.
func (s *Store) roomsOnDisk() Usage {
	if s.remote != nil {
		return Usage{}
	}
	return s.rooms.all()
}

// checkRoom refuses an upload or a Room that would not fit even if every blob made way.
func (s *Store) checkRoom(size int64) error {
	if !s.takesUpload(size) {
		return ErrTooLarge
	}
	if taken := s.rooms.all(); !s.takesUpload(taken.Bytes+size) || s.remote == nil && !s.holds(Usage{Files: taken.Files + 1}) {
		return fmt.Errorf("%w: the store is full of what may not be evicted", ErrNoSpace)
	}
	return nil
}

// CountRoom is for what is stored already, and so cannot be refused.
func (s *Store) CountRoom(owner Owner, size int64) *Room {
	s.rooms.add(owner, Usage{size, 1})
	return &Room{store: s, owner: owner, size: size}
}

// TakeRoom is the last word on what Admit and AdmitClaim foretell. It evicts nothing.
func (s *Store) TakeRoom(wanted Claim, size int64) (room *Room, err error) {
	take := func(refusal error) error {
		if refusal = cmp.Or(refusal, s.checkRoom(size)); refusal == nil {
			room = s.CountRoom(wanted.Owner, size)
		}
		return refusal
	}
	if r := s.remote; r != nil {
		r.reserved.mu.Lock()
		defer r.reserved.mu.Unlock()
		err = take(r.admitBesideReserved(wanted, size))
	} else if err = s.awaitIndex(); err == nil {
		err = s.update(func(b *batch) error { return take(b.admit(&wanted, size)) })
	}
	if err != nil && room != nil { // its batch failed
		room.Release()
		return nil, err
	}
	return room, err
}

// Clear evicts blobs until the store is within its limits. It is called once the room's contents are safe.
func (r *Room) Clear() error {
	s := r.store
	if s.remote != nil {
		s.remote.makeRoom(s.closing)
		return nil
	}
	blobs, err := s.Usage()
	if err != nil {
		return err
	}
	return s.trim(Usage{blobs.Bytes - r.size, blobs.Files - 1}, s.options.writePatience, false)
}

// Release may be called more than once.
func (r *Room) Release() {
	r.released.Do(func() { r.store.rooms.add(r.owner, Usage{-r.size, -1}) })
}
