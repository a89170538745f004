package check

import (
	"context"
	"errors"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
)

var errWaiting = errors.New("waiting to be healed")

// findMissing reports each upload that has a record and no file. One that is damaged, or whose file a
// repair has set aside, is reported with errWaiting.
func (c *checker) findMissing(ctx context.Context) error {
	folder, err := inspect.Open(c.Path)
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.EachShard(ctx, func(s *inspect.Shard) error {
		if s.Unreadable != nil {
			return nil // it has been reported as such
		}
		for _, r := range s.Records.Sorted() {
			hasFile := slices.ContainsFunc(s.Names[r.Hash], func(suffix blob.Suffix) bool {
				stat, err := c.root.Lstat(blob.Path(r.Hash, suffix))
				return !disk.IsNotExist(err) && (err != nil || stat.Mode().IsRegular())
			})
			switch {
			case !s.Covers(r.Hash) || hasFile || !folder.IsMissed(r):
			case r.State == blob.Damaged || disk.IsSetAside(c.root, r):
				c.Missing(r.Path(), errWaiting)
			case !s.Postpone(r.Hash):
				c.Missing(r.Path(), nil)
			}
		}
		return nil
	})
}
