package cache

import (
	"context"

	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// Room is a reservation of storage for something that is not a blob, such as the content of
// a private link. It counts toward the store's limits, which with a bucket are the
// bucket's, and toward its owner's quota. Blobs are evicted for it, and never the other way
// round. A Room is not stored, so its holder calls CountRoom again after each start.
type Room struct {
	store       *Store
	reservation *limit.Reservation
}

// RecountRoomsWith registers a function that brings the rooms up to date. The store calls
// it before it evicts a blob from a bucket for their sake, since another node may have
// released some.
func (s *Store) RecountRoomsWith(recount func(context.Context) error) { s.rooms.SetRecounter(recount) }

// CountRoom returns a Room for content that is stored already. It checks no limit, and does
// not wait for an eviction.
func (s *Store) CountRoom(owner Owner, size int64) *Room {
	room := &Room{s, s.rooms.Reserve(owner, size, true)}
	s.requestScan()
	return room
}

// TakeRoom reserves size bytes for the claim's owner, if the limits, bans and quota allow
// it. This is the binding check, of which Admit and AdmitClaim are the early forms. It
// evicts nothing: call Room.Clear for that.
func (s *Store) TakeRoom(wanted Claim, size int64) (room *Room, err error) {
	err = s.backend.reserveRoom(wanted, size, func() error {
		err := s.checkUploadFits(size)
		if err == nil {
			room = &Room{s, s.rooms.Reserve(wanted.Owner, size, false)}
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
	r.reservation.Commit()
	return r.store.backend.evictFor(r.reservation.Usage)
}

// Release gives the room's space back. It may be called more than once.
func (r *Room) Release() { r.reservation.Release() }
