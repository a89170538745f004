package check

import (
	"context"
	"io/fs"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
)

// findMissing reports each upload that has a record and no file, unless a repair has set its file
// aside.
func (c *checker) findMissing(ctx context.Context) error {
	folder, err := inspect.Open(c.Path)
	if err != nil {
		return err
	}
	defer folder.Close()
	setAside := map[blob.Hash]bool{}
	entries, _ := fs.ReadDir(c.root.FS(), disk.DamagedDir)
	for _, entry := range entries {
		if h, ok := blob.ParseHash(entry.Name()[:min(len(entry.Name()), 2*len(blob.Hash{}))]); ok {
			setAside[h] = true
		}
	}
	return folder.EachShard(ctx, func(s *inspect.Shard) error {
		if s.Unreadable != nil {
			return nil // it has been reported as such
		}
		for _, r := range s.Records.Sorted() {
			hasFile := slices.ContainsFunc(s.Names[r.Hash], func(suffix blob.Suffix) bool {
				stat, err := c.root.Lstat(blob.Path(r.Hash, suffix))
				return !disk.IsNotExist(err) && (err != nil || stat.Mode().IsRegular())
			})
			if s.Covers(r.Hash) && !hasFile && !setAside[r.Hash] && folder.IsMissed(r) && !s.Postpone(r.Hash) {
				c.Missing(r.Path(), nil)
			}
		}
		return nil
	})
}
