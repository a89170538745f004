package disk

import (
	"fmt"
	"iter"
	"os"
	"path"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// The mtime of a file in DamagedDir says when it was set aside. One that is older than its blob's
// record belongs to damage that has been healed, and so does not explain a file that is gone now.

// SetAsidePath returns the path in DamagedDir for the nth damaged file with a name, from 1.
func SetAsidePath(name string, n int) string {
	if n == 1 {
		return DamagedDir + "/" + path.Base(name)
	}
	return fmt.Sprintf("%s/%s.copy-%d", DamagedDir, path.Base(name), n)
}

// IsSetAside reports whether a file of a blob has been set aside since the blob was stored or healed.
func IsSetAside(root *os.Root, r *blob.Record) bool {
	for range setAsideFiles(root, r) {
		return true
	}
	return false
}

// OutdateSetAside dates the set-aside files of a healed blob before its record, which healing does
// not date anew. If that fails, a later loss of the file counts as damage.
func OutdateSetAside(root *os.Root, r *blob.Record) {
	for name := range setAsideFiles(root, r) {
		_ = root.Chtimes(name, time.Time{}, time.Unix(0, r.Stored).Add(-time.Minute))
	}
}

// setAsideFiles yields the paths of a blob's files in DamagedDir that are no older than its record.
func setAsideFiles(root *os.Root, r *blob.Record) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range r.Files {
			for n := 1; ; n++ {
				name := SetAsidePath(r.PathOf(f), n)
				stat, err := root.Lstat(name)
				if err != nil {
					break
				}
				if !stat.ModTime().Before(time.Unix(0, r.Stored)) && !yield(name) {
					return
				}
			}
		}
	}
}
