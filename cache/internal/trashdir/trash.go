// Package trashdir shows and empties a storage folder's trash, for `drupe trash`. A server may be
// running: it notices by itself that a file in the trash is gone.
package trashdir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
)

// Blob is an upload in the trash. Package cache exports it as TrashedBlob.
type Blob struct {
	Hash blob.Hash
	Size int64
	// Type and Since are zero if the blob's record is unknown.
	Type  string
	Since time.Time
}

// Visit visits the blobs in the trash of the storage folder at path, in the order of their hashes.
// With empty, it removes each one first. It goes on after a file that it cannot read or remove,
// and returns the first such error.
func Visit(ctx context.Context, path string, empty bool, visit func(Blob)) error {
	folder, err := inspect.Open(path)
	if err != nil {
		return err
	}
	defer folder.Close()
	// An unmounted volume must not pass for a store with an empty trash.
	if _, err := folder.Lstat(disk.StateDir); disk.IsNotExist(err) {
		return fmt.Errorf("%s has no %s, so it is not a storage folder", path, disk.StateDir)
	}
	names, err := disk.ReadBlobNames(folder.Root, blob.TrashDir)
	if err != nil || len(names) == 0 {
		return err
	}
	hashes := slices.SortedFunc(maps.Keys(names), func(a, b blob.Hash) int { return slices.Compare(a[:], b[:]) })
	var failure error
	err = folder.EachShard(ctx, func(s *inspect.Shard) error {
		for ; len(hashes) > 0 && hashes[0][0] == s.Number; hashes = hashes[1:] {
			b, found := Blob{Hash: hashes[0]}, false
			if r := s.Records[b.Hash]; r != nil && r.State == blob.Trashed {
				b.Type, b.Since = r.MediaType, time.Unix(0, r.Since)
			}
			for _, suffix := range names[b.Hash] {
				name := blob.TrashDir + "/" + b.Hash.String() + string(suffix)
				stat, err := folder.Lstat(name)
				if err == nil && empty {
					err = folder.Remove(name)
				}
				if err == nil {
					b.Size, found = b.Size+stat.Size(), true
				} else if !disk.IsNotExist(err) {
					failure = cmp.Or(failure, err)
				}
			}
			if found {
				visit(b)
			}
		}
		return nil
	})
	return errors.Join(err, failure)
}
