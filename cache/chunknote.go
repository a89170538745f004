package cache

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/drupe-cache/drupe/internal/ledger"
)

// How unfinished uploads are stored, and found again after a start.

const (
	chunkDir       = stateDir + "/chunks"
	chunkExtension = ".part"
	chunkFormat    = 1
)

type chunkNote struct {
	Format int      `json:"format"`
	Sender hexOwner `json:"sender"`
	Listed bool     `json:"listed,omitempty"`
	Hash   string   `json:"sha256"`
	Size   int64    `json:"size"`
	Type   string   `json:"type,omitempty"`
	Expiry int64    `json:"expiry,omitempty"`
	// LastChunk is in Unix nanoseconds.
	LastChunk int64 `json:"last_chunk"`
	Held      spans `json:"held"`
	// Closer is the chunk that made the blob whole, once that has been verified.
	Closer *Span `json:"closer,omitempty"`
}

func newChunkNote(c Chunk) chunkNote {
	return chunkNote{Format: chunkFormat, Sender: hexOwner(c.Sender), Hash: c.Hash.String(), Size: c.Size}
}

func (n chunkNote) key() uploadKey {
	h, _ := ParseHash(n.Hash)
	return uploadKey{Owner(n.Sender), h}
}

// fits says whether the note makes sense, for a file of this size.
func (n chunkNote) fits(fileSize int64) bool {
	end := int64(-1)
	for _, s := range n.Held {
		if s.Start <= end || s.End <= s.Start {
			return false
		}
		end = s.End
	}
	return n.Format == chunkFormat && end > 0 && end <= fileSize && fileSize <= n.Size
}

func chunkPath(name Hash) string { return chunkDir + "/" + name.String() + chunkExtension }

// loadUnfinished removes what a crash left of uploads that were dropped, or had no chunk yet.
func (s *Store) loadUnfinished() (err error) {
	t := &chunkTable{store: s, uploads: map[uploadKey]*unfinished{}, used: map[share]Usage{}}
	if t.notes, err = ledger.Open[Hash, chunkNote](s.StatePath("chunks")); err != nil {
		return err
	}
	names, err := readBlobNames(s.root, chunkDir)
	if err != nil {
		return err
	}
	notes := map[Hash]chunkNote{}
	for name := range names {
		if notes[name], err = t.notes.Get(name); err != nil {
			return err
		}
		if format := notes[name].Format; format > chunkFormat {
			return fmt.Errorf("%s has format %d and this version of Drupe reads format %d; use a newer version", chunkDir, format, chunkFormat)
		}
	}
	// Oldest first, so that it is those which give way to a successor or to the bound on landings.
	for _, name := range slices.SortedFunc(maps.Keys(notes), func(a, b Hash) int { return cmp.Compare(notes[a].LastChunk, notes[b].LastChunk) }) {
		if err := t.restore(name, notes[name]); err != nil {
			return err
		}
	}
	s.unfinished = t
	return nil
}

func (t *chunkTable) restore(name Hash, note chunkNote) error {
	stat, err := t.store.root.Lstat(chunkPath(name))
	if err != nil && !isAbsent(err) {
		return err
	}
	landed := err != nil && note.Closer != nil
	if !landed && (err != nil || !note.fits(stat.Size())) {
		t.removeFiles(name)
		return nil
	}
	if earlier := t.uploads[note.key()]; earlier != nil {
		t.drop(earlier)
	}
	u := t.add(name, note, sharesOf(Owner(note.Sender), "", note.Listed))
	if u.hasFile = !landed; landed {
		t.land(u)
	} else {
		t.measure(u, stat)
	}
	return nil
}

// removeFiles leaves what it cannot remove to the next start.
func (t *chunkTable) removeFiles(names ...Hash) {
	var err error
	for _, name := range names {
		if removeErr := t.store.root.Remove(chunkPath(name)); !isAbsent(removeErr) {
			err = errors.Join(err, removeErr)
		}
	}
	noted := slices.DeleteFunc(names, func(name Hash) bool { return !t.notes.Has(name) })
	t.store.logFailure(errors.Join(err, t.notes.Delete(noted...)), "cannot remove an unfinished upload")
}
