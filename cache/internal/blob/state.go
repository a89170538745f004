package blob

import (
	"cmp"
	"io/fs"
	"time"
)

// TrashDir is the folder, within the storage folder, for the files of Trashed blobs.
const TrashDir = ".drupe/trash"

// State says what has become of a blob's bytes. Only a Held blob is served. The values are
// stored in the index.
type State uint8

const (
	// Held is a blob in good order.
	Held State = iota
	// Damaged is a blob whose file no longer hashes to its name. It is still listed, counted and
	// evicted like any other, until the right bytes replace the file.
	Damaged
	// Missing is a blob whose file something else has removed. Its record waits for the file.
	Missing
	// Deleted is a Missing blob that has since been deleted. Its file is removed if it comes back.
	Deleted
	// Trashed is an upload that a tightened limit has removed, and a looser one can bring back.
	Trashed
)

// IsAbsent reports whether the blob is out of the store, as Missing, Deleted or Trashed. Such a
// blob is in no list, and counts toward no limit or quota.
func (r *Record) IsAbsent() bool { return r.State > Damaged }

// Present returns r, or nil if r is nil or absent.
func Present(r *Record) *Record {
	if r == nil || r.IsAbsent() {
		return nil
	}
	return r
}

// WithState returns a copy of the record that has been in a state since a time in Unix
// nanoseconds.
func (r *Record) WithState(state State, since int64) *Record {
	changed := *r
	changed.State, changed.Since = state, since
	return &changed
}

// PathOf returns the path of one of the blob's files, relative to the storage folder. For a
// Trashed blob that is in TrashDir.
func (r *Record) PathOf(f File) string {
	if r.State == Trashed {
		return TrashDir + "/" + r.Hash.String() + string(f.Suffix)
	}
	return Path(r.Hash, f.Suffix)
}

// IsUnmodified reports whether a file still has the size and the mtime that it had when its
// hash was last known to be right.
func (r *Record) IsUnmodified(file fs.FileInfo) bool {
	want := time.Unix(0, cmp.Or(r.FileTime, r.Stored))
	// Some file systems and archives keep times less precisely.
	for _, unit := range []time.Duration{time.Nanosecond, 100 * time.Nanosecond, time.Microsecond, time.Second} {
		if file.ModTime().Equal(want.Truncate(unit)) {
			return file.Size() == r.Files[0].Size
		}
	}
	return false
}

// Redated returns a copy of the record that was stored at another time, in Unix nanoseconds. The
// file is expected to keep its mtime.
func (r *Record) Redated(stored int64) *Record {
	changed := *r
	changed.Stored, changed.FileTime = stored, cmp.Or(r.FileTime, r.Stored)
	return &changed
}
