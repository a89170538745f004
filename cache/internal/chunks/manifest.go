package chunks

import (
	"errors"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// How unfinished uploads are stored, and found again after a start.

const (
	Dir       = disk.StateDir + "/chunks"
	Extension = ".part"
	Format    = 1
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
	return manifest{Format: Format, Sender: blob.HexID(c.Sender), Hash: c.Hash.String(), Size: c.Size}
}

func (n manifest) key() uploadKey {
	h, _ := blob.ParseHash(n.Hash)
	return uploadKey{blob.Owner(n.Sender), h}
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
	return n.Format == Format && end > 0 && end <= fileSize && fileSize <= n.Size
}

func partPath(name blob.Hash) string { return Dir + "/" + name.String() + Extension }

// removeFiles leaves what it cannot remove to the next start.
func (t *Table) removeFiles(names ...blob.Hash) {
	var err error
	for _, name := range names {
		if removeErr := t.root.Remove(partPath(name)); !disk.IsNotExist(removeErr) {
			err = errors.Join(err, removeErr)
		}
	}
	saved := slices.DeleteFunc(names, func(name blob.Hash) bool { return !t.manifests.Has(name) })
	if err = errors.Join(err, t.manifests.Delete(saved...)); err != nil {
		t.options.Log.Error().Err(err).Msg("cannot remove an unfinished upload")
	}
}
