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
	old, err := b.currentRecord(in.Hash)
	if err != nil {
		return Info{}, false, err
	}
	// An upload whose file is missing or in the trash is not held, but its claims still count.
	claimed := old != nil && old.IsAbsent() && !old.IsCopy() && !old.Expired(b.now, 0)
	held := blob.Present(old) != nil && !b.store.hasEnded(old, b.now)
	if claimed && in.Claim == nil && (old.State == blob.Trashed || b.store.hasEnded(old, b.now)) {
		return Info{}, false, fmt.Errorf("%w: the limits have no room for the upload of it", ErrNoSpace) // it would be evicted for good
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
	}
	made := r.MergedClaim()
	if in.Claim != nil {
		made = r.AddClaim(*in.Claim)
	}
	r.Files = []blob.File{{Suffix: blob.NewSuffix(r.LastExpiry(), media.Extension(r.MediaType)), Size: in.Size}}

	if err := b.install(in.Path, old, r); err != nil {
		return Info{}, false, err
	}
	b.countHealed(old)
	b.save(old, r)
	return b.store.claimInfo(r, made), !held, nil
}

// hasRoomForCopy reports whether a cached copy of this size may be stored. With
// Options.ProtectUploads, it must fit beside the uploads.
func (b *batch) hasRoomForCopy(size int64) bool {
	return !b.store.limits.protectUploads || b.fitsBesideUploads(Usage{Bytes: size, Files: 1})
}

// fitsBesideUploads reports whether the folder has room for more, once every cached copy is evicted.
// Rooms (space reserved for private links) count too.
func (b *batch) fitsBesideUploads(more Usage) bool {
	rooms, _ := b.store.backend.roomsOnDisk()
	return b.store.limits.disk.Allows(blob.AddUsage(blob.AddUsage(b.totals.Uploads, rooms), more))
}
