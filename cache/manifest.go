package cache

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/ledger"
)

// How unfinished uploads are stored, and found again after a start.

const (
	chunkDir       = disk.StateDir + "/chunks"
	chunkExtension = ".part"
	chunkFormat    = 1
)

type manifest struct {
	Format int        `json:"format"`
	Sender blob.HexID `json:"sender"`
	Listed bool       `json:"listed,omitempty"`
	Hash   string     `json:"sha256"`
	Size   int64      `json:"size"`
	Type   string     `json:"type,omitempty"`
	Expiry int64      `json:"expiry,omitempty"`
	// LastChunk is in Unix nanoseconds.
	LastChunk int64 `json:"last_chunk"`
	Held      spans `json:"held"`
	// FinalChunk is the chunk that made the blob whole, once that has been verified.
	FinalChunk *Span `json:"closer,omitempty"`
}

func newManifest(c Chunk) manifest {
	return manifest{Format: chunkFormat, Sender: blob.HexID(c.Sender), Hash: c.Hash.String(), Size: c.Size}
}

func (n manifest) key() uploadKey {
	h, _ := ParseHash(n.Hash)
	return uploadKey{Owner(n.Sender), h}
}

// isValid says whether the note makes sense, for a file of this size.
func (n manifest) isValid(fileSize int64) bool {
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

// loadChunks removes what a crash left of uploads that were dropped, or had no chunk yet.
func (s *Store) loadChunks() (err error) {
	t := &chunkTable{store: s, uploads: map[uploadKey]*chunkedUpload{}, used: map[quotaGroup]Usage{}}
	if t.manifests, err = ledger.Open[Hash, manifest](s.StatePath("chunks")); err != nil {
		return err
	}
	names, err := disk.ReadBlobNames(s.root.Root, chunkDir)
	if err != nil {
		return err
	}
	manifests := map[Hash]manifest{}
	for name := range names {
		if manifests[name], err = t.manifests.Get(name); err != nil {
			return err
		}
		if format := manifests[name].Format; format > chunkFormat {
			return fmt.Errorf("%s has format %d and this version of Drupe reads format %d; use a newer version", chunkDir, format, chunkFormat)
		}
	}
	// Oldest first, so that it is those which give way to a successor or to the bound on landings.
	for _, name := range slices.SortedFunc(maps.Keys(manifests), func(a, b Hash) int { return cmp.Compare(manifests[a].LastChunk, manifests[b].LastChunk) }) {
		if err := t.restore(name, manifests[name]); err != nil {
			return err
		}
	}
	s.chunks = t
	return nil
}

func (t *chunkTable) restore(name Hash, m manifest) error {
	stat, err := t.store.root.Lstat(chunkPath(name))
	if err != nil && !disk.IsNotExist(err) {
		return err
	}
	finalized := err != nil && m.FinalChunk != nil
	if !finalized && (err != nil || !m.isValid(stat.Size())) {
		t.removeFiles(name)
		return nil
	}
	if earlier := t.uploads[m.key()]; earlier != nil {
		t.drop(earlier)
	}
	u := t.add(name, m, groupsOf(Owner(m.Sender), "", m.Listed))
	if u.hasFile = !finalized; finalized {
		t.markFinalized(u)
	} else {
		t.chargeAllocated(u, stat)
	}
	return nil
}

// removeFiles leaves what it cannot remove to the next start.
func (t *chunkTable) removeFiles(names ...Hash) {
	var err error
	for _, name := range names {
		if removeErr := t.store.root.Remove(chunkPath(name)); !disk.IsNotExist(removeErr) {
			err = errors.Join(err, removeErr)
		}
	}
	noted := slices.DeleteFunc(names, func(name Hash) bool { return !t.manifests.Has(name) })
	t.store.logFailure(errors.Join(err, t.manifests.Delete(noted...)), "cannot remove an unfinished upload")
}
