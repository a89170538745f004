package cache

import (
	"fmt"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// incoming is a verified, synced temp file on its way to being a blob.
type incoming struct {
	hash        Hash
	path        string
	size        int64
	mediaType   string
	typeIsGuess bool
	claim       *Claim
}

func (b *batch) put(in *incoming) (info Info, created bool, err error) {
	// What has ended makes room first, before a copy is refused or a live blob evicted.
	if _, err := b.removeExpired(stepSize); err != nil {
		return Info{}, false, err
	}
	if err := b.admit(in.claim, in.size, in.hash); err != nil {
		return Info{}, false, err
	}
	old, err := b.record(in.hash)
	if err != nil {
		return Info{}, false, err
	}
	held := old != nil && !old.expired(b.now, b.store.options.MaxAge)
	if err := b.store.checkRoom(in.size); err != nil && !held && b.store.remote == nil {
		return Info{}, false, err
	}
	if !held && in.claim == nil && !b.hasRoomForCopy(in.size) {
		return Info{}, false, fmt.Errorf("%w: protected uploads fill the store", ErrNoSpace)
	}
	r := &record{hash: in.hash, stored: b.nextTimestamp(), verified: true, mediaType: in.mediaType}
	if held {
		r.claims = old.claims
		r.dropClaims(func(c storedClaim) bool { return c.expired(b.now) })
		if in.claim == nil {
			r.stored = old.stored // a fetch is a read, and reads do not change the order
		}
		if old.verified && !in.mayChangeType(old) {
			r.mediaType = old.mediaType
		}
	}
	made := r.mergedClaim()
	if in.claim != nil {
		made = r.addClaim(*in.claim)
	}
	r.files = []blobFile{{newSuffix(r.lastExpiry(), mediatype.Extension(r.mediaType)), in.size}}

	if err := b.install(in.path, old, r); err != nil {
		return Info{}, false, err
	}
	b.save(old, r)
	return b.store.claimInfo(r, made), !held, nil
}

func unixExpiry(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return min(max(t.Unix(), 1), maxExpiry)
}

// mayChangeType lets uploaders correct their own blob's type, but not another's.
func (in *incoming) mayChangeType(held *record) bool {
	if in.claim == nil || in.typeIsGuess {
		return false
	}
	return held.mediaType == mediatype.Unknown || !held.claimedByOthers(in.claim.Owner)
}

// hasRoomForCopy is false when a cached copy could only stay in a protected upload's place.
func (b *batch) hasRoomForCopy(size int64) bool {
	rooms, _ := b.store.roomsOnDisk()
	uploads := b.totals.uploads.plus(rooms)
	return !b.store.options.ProtectUploads || b.store.holds(Usage{Bytes: uploads.Bytes + size, Files: uploads.Files + 1})
}

// install gives a temp file the name and time of the record r. The new bytes
// replace any we hold, which mends a file that has rotted.
func (b *batch) install(temp string, old, r *record) error {
	b.setModTime(temp, r)
	if old == nil {
		return b.renameUndoably(temp, r.path())
	}
	// By way of the old name, so that there is never a moment without the blob.
	if err := b.rename(temp, old.path()); err != nil {
		return err
	}
	return b.keepOneFile(old, r)
}

// setModTime sets the mtime, which carries the queue's order into a rebuilt index. A
// file system that refuses it costs only that order's precision.
func (b *batch) setModTime(path string, r *record) {
	stored := time.Unix(0, r.stored)
	_ = b.store.root.Chtimes(path, stored, stored)
}

// keepOneFile moves the file that old serves to the one name of r, and removes old's others.
func (b *batch) keepOneFile(old, r *record) error {
	if err := b.renameUndoably(old.path(), r.path()); err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(old.files[1:]), func(f blobFile) bool { return f.suffix == r.files[0].suffix })
	if err := b.unlink(r.hash, others); err != nil {
		r.files = append(r.files, others...)
	}
	return nil
}
