package cache

import (
	"context"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// Room is a reservation of storage for something that is not a blob, such as the content of
// a private link. It counts toward the store's limits, which with a bucket are the
// bucket's, and toward its owner's quota. Blobs are evicted for it, and never the other way
// round. A Room is not stored, so its holder calls CountRoom again after each start.
type Room struct {
	store *Store
	owner Owner
	usage Usage
	// committed and released are guarded by rooms.mu.
	committed, released bool
}

// rooms keeps the totals of all the Rooms (reservations of storage) that have not been released.
type rooms struct {
	mu sync.Mutex // guards the rest
	// taken counts them all, and committed those whose contents are stored. Only the committed
	// ones evict blobs, since the others' contents may yet fail to be stored.
	taken, committed Usage
	// counted is how often CountRoom has been called.
	counted int64
	byOwner index.UsageByOwner
	recount func(context.Context) error
}

// totals returns the usage of all Rooms, and of the committed ones.
func (r *rooms) totals() (taken, committed Usage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.taken, r.committed
}

// countedSoFar returns how many Rooms have been counted for content from before the start.
func (r *rooms) countedSoFar() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counted
}

// ownerUsage returns the usage of one owner's Rooms.
func (r *rooms) ownerUsage(owner Owner) Usage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byOwner[owner]
}

// charge adds change, which may be negative, to the space that all Rooms have reserved, and to
// the owner's part of it. The caller holds r.mu.
func (r *rooms) charge(owner Owner, change Usage) {
	r.taken = blob.AddUsage(r.taken, change)
	if r.byOwner[owner] = blob.AddUsage(r.byOwner[owner], change); r.byOwner[owner] == (Usage{}) {
		delete(r.byOwner, owner)
	}
}

// RecountRoomsWith registers a function that brings the rooms up to date. The store calls
// it before it evicts a blob from a bucket for their sake, since another node may have
// released some.
func (s *Store) RecountRoomsWith(recount func(context.Context) error) {
	s.rooms.mu.Lock()
	defer s.rooms.mu.Unlock()
	s.rooms.recount = recount
	if b, ok := s.backend.(*bucketBackend); ok {
		b.node.TrimWorker.Trigger() // a change of limits may be waiting for the count
	}
}

// refresh calls the function that RecountRoomsWith registered, if there is one and any room
// is committed.
func (r *rooms) refresh(ctx context.Context) error {
	r.mu.Lock()
	recount, isEmpty := r.recount, r.committed == Usage{}
	r.mu.Unlock()
	if recount == nil || isEmpty {
		return nil
	}
	return recount(ctx)
}

// CountRoom returns a Room for content that is stored already. It checks no limit, and does
// not wait for an eviction.
func (s *Store) CountRoom(owner Owner, size int64) *Room {
	room := s.newRoom(owner, size)
	room.commit(1)
	s.requestScan()
	return room
}

// newRoom counts a Room as taken, with no check.
func (s *Store) newRoom(owner Owner, size int64) *Room {
	room := &Room{store: s, owner: owner, usage: Usage{Bytes: size, Files: 1}}
	s.rooms.mu.Lock()
	defer s.rooms.mu.Unlock()
	s.rooms.charge(owner, room.usage)
	return room
}

// commit marks the room's contents as stored, so that blobs may be evicted for it. It adds counted to
// rooms.counted at the same moment.
func (r *Room) commit(counted int64) {
	all := &r.store.rooms
	all.mu.Lock()
	defer all.mu.Unlock()
	all.counted += counted
	if !r.committed && !r.released {
		r.committed, all.committed = true, blob.AddUsage(all.committed, r.usage)
	}
}

// TakeRoom reserves size bytes for the claim's owner, if the limits, bans and quota allow
// it. This is the binding check, of which Admit and AdmitClaim are the early forms. It
// evicts nothing: call Room.Clear for that.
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

// Clear evicts blobs until the store, with this room counted, is within its limits. With a
// bucket it waits for that for only a few seconds. Call it once the room's contents are
// safely stored.
func (r *Room) Clear() error {
	r.commit(0)
	return r.store.backend.evictFor(r.usage)
}

// Release gives the room's space back. It may be called more than once.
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
