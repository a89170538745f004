package limit

import (
	"context"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// Rooms keeps the totals of the storage that is reserved for things other than blobs, such as private
// links. Its methods may be called concurrently, and its zero value is ready for use.
type Rooms struct {
	// OnRecounter, if set, is called when SetRecounter has been.
	OnRecounter func()

	mu sync.Mutex // guards the rest, and each Reservation's state
	// taken counts all reservations, and committed those whose contents are stored. Only the committed
	// ones evict blobs, since the others' contents may yet fail to be stored.
	taken, committed blob.Usage
	// fromBefore is how many reservations have been made for contents from before the start.
	fromBefore int64
	byOwner    map[blob.Owner]blob.Usage
	recount    func(context.Context) error
}

// Reservation is one owner's part of the Rooms.
type Reservation struct {
	Usage blob.Usage

	rooms               *Rooms
	owner               blob.Owner
	committed, released bool
}

// Totals returns the usage of all reservations, and of the committed ones.
func (r *Rooms) Totals() (taken, committed blob.Usage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.taken, r.committed
}

// FromBefore returns how many reservations have been made for contents from before the start.
func (r *Rooms) FromBefore() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.fromBefore
}

// OwnerUsage returns the usage of one owner's reservations.
func (r *Rooms) OwnerUsage(owner blob.Owner) blob.Usage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byOwner[owner]
}

// Reserve counts size bytes as taken, with no check. If the contents are from before the start, the
// reservation is committed too.
func (r *Rooms) Reserve(owner blob.Owner, size int64, fromBefore bool) *Reservation {
	made := &Reservation{Usage: blob.Usage{Bytes: size, Files: 1}, rooms: r, owner: owner, committed: fromBefore}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.charge(owner, made.Usage)
	if fromBefore {
		r.fromBefore++
		r.committed = blob.AddUsage(r.committed, made.Usage)
	}
	return made
}

// charge adds change, which may be negative, to what is taken, and to the owner's part of it. The
// caller holds r.mu.
func (r *Rooms) charge(owner blob.Owner, change blob.Usage) {
	if r.byOwner == nil {
		r.byOwner = map[blob.Owner]blob.Usage{}
	}
	r.taken, r.byOwner[owner] = blob.AddUsage(r.taken, change), blob.AddUsage(r.byOwner[owner], change)
	if r.byOwner[owner] == (blob.Usage{}) {
		delete(r.byOwner, owner)
	}
}

// Commit marks the reservation's contents as stored, so that blobs may be evicted for it.
func (v *Reservation) Commit() {
	all := v.rooms
	all.mu.Lock()
	defer all.mu.Unlock()
	if !v.committed && !v.released {
		v.committed, all.committed = true, blob.AddUsage(all.committed, v.Usage)
	}
}

// Release gives the space back. It may be called more than once.
func (v *Reservation) Release() {
	all := v.rooms
	all.mu.Lock()
	defer all.mu.Unlock()
	if v.released {
		return
	}
	v.released = true
	all.charge(v.owner, blob.NegateUsage(v.Usage))
	if v.committed {
		all.committed = blob.AddUsage(all.committed, blob.NegateUsage(v.Usage))
	}
}

// SetRecounter registers the function that brings the reservations up to date.
func (r *Rooms) SetRecounter(recount func(context.Context) error) {
	r.mu.Lock()
	r.recount = recount
	r.mu.Unlock()
	if r.OnRecounter != nil {
		r.OnRecounter()
	}
}

// Recount calls the function that SetRecounter registered, and reports whether there is one.
func (r *Rooms) Recount(ctx context.Context) (counted bool, err error) {
	r.mu.Lock()
	recount := r.recount
	r.mu.Unlock()
	if recount == nil {
		return false, nil
	}
	return true, recount(ctx)
}
