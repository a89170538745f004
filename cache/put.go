package cache

import (
	"fmt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/media"
)

// put makes an incoming temp file a blob, with its claim if it has one, and reports whether
// the blob is new. It makes the binding check of blocks, bans, the quota and the limits.
// The caller evicts afterwards.
func (b *batch) put(in *blob.Incoming) (info Info, created bool, err error) {
	// Remove expired blobs first, before a copy is refused or a live blob evicted.
	if _, err := b.removeExpired(index.StepSize); err != nil {
		return Info{}, false, err
	}
	if err := b.admit(in.Claim, in.Size, in.Hash); err != nil {
		return Info{}, false, err
	}
	old, err := b.cleanUpAndGet(in.Hash)
	if err != nil {
		return Info{}, false, err
	}
	// An upload whose file is missing or in the trash is not held, but its claims still count.
	claimed := old != nil && old.IsAbsent() && !old.IsCopy() && !old.Expired(b.now, 0)
	held := blob.Present(old) != nil && !b.store.hasEnded(old, b.now)
	if claimed && in.Claim == nil && (old.State == blob.Trashed || b.store.hasEnded(old, b.now)) {
		// Storing the copy would bring the upload back, and the limits would then evict it for good.
		return Info{}, false, fmt.Errorf("%w: it is an upload that is over the limits", ErrNoSpace)
	}
	rooms, _ := b.store.backend.roomsOnDisk()
	if err := checkFits(b.store.limits.disk, in.Size, rooms); err != nil && !held {
		return Info{}, false, err
	}
	if !held && in.Claim == nil && !b.hasRoomForCopy(in.Size) {
		return Info{}, false, fmt.Errorf("%w: protected uploads fill the store", ErrNoSpace)
	}
	r := &blob.Record{Hash: in.Hash, Stored: b.nextTimestamp(), Verified: true, MediaType: in.MediaType}
	if held || claimed {
		r.Claims = old.Claims
		r.DropClaims(func(c blob.StoredClaim) bool { return c.Expired(b.now) })
		if in.Claim == nil {
			r.Stored = old.Stored // a fetch is a read, and reads do not change the order
		}
		r.MediaType = in.TypeAfter(*old)
		if old.State == blob.Trashed || old.State == blob.Held {
			r.Since = old.Since // so that a new claim does not cost the others their time in the trash
		}
	}
	made := r.MergedClaim()
	if in.Claim != nil {
		made = r.AddClaim(*in.Claim)
	}
	r.Files = []blob.File{{Suffix: blob.NewSuffix(r.LastExpiry(), media.Extension(r.MediaType)), Size: in.Size}}

	if err := b.installIncoming(in, old, r); err != nil {
		return Info{}, false, err
	}
	b.countHealed(old)
	b.save(old, r)
	return b.store.claimInfo(r, made), !held, nil
}

// protectsUploads reports whether cached copies are evicted first, and never push out an upload.
func (b *batch) protectsUploads() bool {
	return b.store.limits.protectUploads || b.store.options.ProtectIfOwned && b.HasOwners()
}

// hasRoomForCopy reports whether a cached copy of this size may be stored. If uploads are protected,
// it must fit beside them.
func (b *batch) hasRoomForCopy(size int64) bool {
	return !b.protectsUploads() || b.fitsBeside(b.totals.Uploads, Usage{Bytes: size, Files: 1})
}

// fitsBeside reports whether the folder has room for more, beside the blobs that must stay and the
// Rooms (space reserved for private links).
func (b *batch) fitsBeside(staying, more Usage) bool {
	rooms, _ := b.store.backend.roomsOnDisk()
	return b.store.limits.disk.Allows(blob.AddUsage(blob.AddUsage(staying, rooms), more))
}
