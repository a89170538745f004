package chunks

import (
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

const (
	// Dir is the folder, within the storage folder, that holds each upload's manifest and
	// bytes.
	Dir = disk.StateDir + "/chunks"
	// Extension follows the manifest's name in the name of the file with the bytes.
	Extension = ".part"
	// Format is the format of the manifests that this version of Drupe writes.
	Format = 1
)

// manifest is the JSON file that describes an upload, so that it can be resumed after a
// restart.
type manifest struct {
	Format int        `json:"format"`
	Sender blob.HexID `json:"sender"`
	Listed bool       `json:"listed,omitempty"`
	Hash   string     `json:"sha256"`
	Size   int64      `json:"size"`
	Type   string     `json:"type,omitempty"`
	// Expiry is that of the claim to be made, in Unix seconds, or 0.
	Expiry int64 `json:"expiry,omitempty"`
	// ExpiryFrom is a digest of the address that gave Expiry, if it did so with Claim.KeepLonger.
	ExpiryFrom string `json:"expiry_from,omitempty"`
	// LastChunk is when the latest chunk was committed, in Unix nanoseconds.
	LastChunk int64 `json:"last_chunk"`
	// Held lists the ranges that are durable in the upload's file.
	Held spans `json:"held"`
	// FinalChunk is the chunk that made the blob whole, once that has been verified.
	FinalChunk *Span `json:"closer,omitempty"`
}

func newManifest(c Chunk) manifest {
	return manifest{Format: Format, Sender: blob.HexID(c.Sender), Hash: c.Hash.String(), Size: c.Size}
}

// updateExpiry sets the upload's expiry to the one that a chunk gives. A chunk that gives none keeps
// the earlier one, unless that may come from someone else who has replayed the sender's token.
func (n *manifest) updateExpiry(c Chunk) {
	var from string
	if c.Claim.KeepLonger {
		from = blob.Hash(sha256.Sum256([]byte(n.Hash + c.Address))).String()
	}
	switch {
	case !c.Claim.Expires.IsZero():
		n.Expiry, n.ExpiryFrom = blob.UnixExpiry(c.Claim.Expires), from
	case c.Afresh, n.ExpiryFrom != "" && n.ExpiryFrom != from:
		n.Expiry, n.ExpiryFrom = 0, ""
	}
}

func (n manifest) key() uploadKey {
	h, _ := blob.ParseHash(n.Hash)
	return uploadKey{blob.Owner(n.Sender), h}
}

// isValid reports whether the manifest has the current format, and its ranges are in order
// and lie within a file of this size.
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

// partPath returns the path of the file with an upload's bytes, relative to the storage
// folder.
func partPath(name blob.Hash) string { return Dir + "/" + name.String() + Extension }

// removeFiles removes the bytes and manifests of the uploads with these names. It logs a
// failure, and leaves those files for the next start.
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
