package cache

import (
	"cmp"
	"fmt"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// A quota bounds the number of an owner's blobs too, or tiny ones could fill the disk or push
// out everyone else's. An owner may have one blob for each diskBlock of the quota, and at
// least minFileQuota.
const (
	diskBlock    = 4 << 10
	minFileQuota = 1000
)

// limits says how much the store may hold, and what it may evict. Open works it out from the
// Options, so that eviction and quotas need not know where uploads are kept.
type limits struct {
	// disk bounds the files in the storage folder.
	disk limit.Capacity
	// uploads bounds uploads and Rooms, wherever the backend keeps them.
	uploads limit.Capacity
	// copyAge is the age limit of cached copies.
	copyAge time.Duration
	// applied is the limits that remove uploads from the folder, which the next start compares with.
	applied limit.Applied
	// protectUploads evicts cached copies first, and never an upload to make room for a copy.
	protectUploads bool
	// listed are the owners whose uploads are evicted last. There are none without protectUploads.
	listed []Owner
	// evictOnlyCopies leaves the folder over its limits once only uploads are left in it.
	evictOnlyCopies bool
}

// diskLimits returns the limits of a store that keeps its uploads in the folder.
func diskLimits(o Options) limits {
	folder := limit.Capacity{Bytes: o.MaxBytes, Files: o.MaxFiles}
	l := limits{disk: folder, uploads: folder, protectUploads: o.ProtectUploads}
	l.copyAge, l.applied = *cmp.Or(o.MaxCopyAge, &o.MaxAge), limit.Applied{Bytes: o.MaxBytes, Files: o.MaxFiles, Age: o.MaxAge}
	if o.ProtectUploads {
		l.listed = o.Listed
	}
	return l
}

// bucketLimits returns the limits of a store whose folder is a cache in front of a bucket. An
// upload in that folder is one that the bucket lacks, so it is never evicted to make room.
func bucketLimits(o Options) limits {
	l := diskLimits(o)
	l.uploads, l.protectUploads, l.evictOnlyCopies = limit.Capacity{Bytes: o.MaxBucketBytes}, true, true
	l.applied = limit.Applied{Age: o.MaxAge}
	return l
}

// fileQuota returns how many blobs an owner with a quota of so many bytes may have. It is
// never more than half of the limit on all uploads.
func (l limits) fileQuota(quota int64) int64 {
	files := max(quota/diskBlock, minFileQuota)
	if l.uploads.Files > 0 {
		return min(files, max(l.uploads.Files/2, 1))
	}
	return files
}

// checkFits returns an error if a file of this size would not fit even with every blob evicted:
// ErrTooLarge if it never can, and ErrNoSpace if the space reserved by Rooms is in its way.
func checkFits(c limit.Capacity, size int64, rooms Usage) error {
	switch {
	case !c.Allows(Usage{Bytes: size}):
		return ErrTooLarge
	case !c.Allows(blob.AddUsage(rooms, Usage{Bytes: size, Files: 1})):
		return fmt.Errorf("%w: the store is full of what may not be evicted", ErrNoSpace)
	}
	return nil
}

// checkUploadFits returns an error for an upload or a Room that would not fit even with every
// blob evicted.
func (s *Store) checkUploadFits(size int64) error {
	taken, _ := s.rooms.Totals()
	return checkFits(s.limits.uploads, size, taken)
}
