package cache

import (
	"fmt"
	"slices"
	"time"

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
	old, err := b.Record(in.Hash)
	if err != nil {
		return Info{}, false, err
	}
	held := old != nil && !old.Expired(b.now, b.store.options.MaxAge)
	rooms, _ := b.store.backend.roomsOnDisk()
	if err := b.store.limits.disk.checkFits(in.Size, rooms); err != nil && !held {
		return Info{}, false, err
	}
	if !held && in.Claim == nil && !b.hasRoomForCopy(in.Size) {
		return Info{}, false, fmt.Errorf("%w: protected uploads fill the store", ErrNoSpace)
	}
	r := &blob.Record{Hash: in.Hash, Stored: b.nextTimestamp(), Verified: true, MediaType: in.MediaType}
	if held {
		r.Claims = old.Claims
		r.DropClaims(func(c blob.StoredClaim) bool { return c.Expired(b.now) })
		if in.Claim == nil {
			r.Stored = old.Stored // a fetch is a read, and reads do not change the order
		}
		if old.Verified && !in.MayChangeType(old) {
			r.MediaType = old.MediaType
		}
	}
	made := r.MergedClaim()
	if in.Claim != nil {
		made = r.AddClaim(*in.Claim)
	}
	r.Files = []blob.File{{Suffix: blob.NewSuffix(r.LastExpiry(), media.Extension(r.MediaType)), Size: in.Size}}

	if err := b.install(in.Path, old, r); err != nil {
		return Info{}, false, err
	}
	b.save(old, r)
	return b.store.claimInfo(r, made), !held, nil
}

// hasRoomForCopy reports whether a cached copy of this size may be stored. With
// Options.ProtectUploads, it must fit beside all uploads and Rooms (space reserved for private
// links), since neither is evicted for it.
func (b *batch) hasRoomForCopy(size int64) bool {
	rooms, _ := b.store.backend.roomsOnDisk()
	uploads := blob.AddUsage(b.totals.Uploads, rooms)
	return !b.store.limits.protectUploads || b.store.limits.disk.allows(Usage{Bytes: uploads.Bytes + size, Files: uploads.Files + 1})
}

// install moves a temp file to the path of the record r, and gives it r's time. The new
// bytes replace those of old, which may be nil, and so repair a damaged file.
func (b *batch) install(temp string, old, r *blob.Record) error {
	b.setModTime(temp, r)
	if old == nil {
		return b.renameUndoably(temp, r.Path())
	}
	// Replace the old file under its own name first, so that the blob is never missing.
	if err := b.rename(temp, old.Path()); err != nil {
		return err
	}
	return b.keepOneFile(old, r)
}

// setModTime sets a file's mtime to the record's stored time, from which a rebuilt index
// gets the queue's order. A failure is ignored, since it costs only that order's precision.
func (b *batch) setModTime(path string, r *blob.Record) {
	stored := time.Unix(0, r.Stored)
	_ = b.store.root.Chtimes(path, stored, stored)
}

// keepOneFile renames the file that old serves to the path of r, and deletes old's other
// files. If that fails, r keeps them.
func (b *batch) keepOneFile(old, r *blob.Record) error {
	if err := b.renameUndoably(old.Path(), r.Path()); err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(old.Files[1:]), func(f blob.File) bool { return f.Suffix == r.Files[0].Suffix })
	if err := b.unlink(r.Hash, others); err != nil {
		r.Files = append(r.Files, others...)
	}
	return nil
}
