package cache

import (
	"crypto/rand"
	"fmt"
	"path"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// renamedFile records a rename, so that rollBack can undo it.
type renamedFile struct{ from, to string }

// newTempPath returns an unused path in the temp folder.
func newTempPath() string { return tempDir + "/" + rand.Text() }

// rename moves a file into a folder, which it creates if need be, and has that folder
// synced before the commit.
func (b *batch) rename(from, to string) error {
	root, dir := b.store.root, path.Dir(to)
	err := root.Rename(from, to)
	if disk.IsNotExist(err) {
		if err = root.MkdirAll(dir, 0o755); err != nil {
			return fmt.Errorf("cannot make the folder %s for blobs; is a file in its way? %w", dir, err)
		}
		b.dirsToSync[path.Dir(dir)], b.dirsToSync["."] = true, true
		err = root.Rename(from, to)
	}
	b.dirsToSync[dir] = true
	return err
}

// renameUndoably is a rename that rollBack undoes if the commit fails.
func (b *batch) renameUndoably(from, to string) error {
	if from == to {
		return nil
	}
	err := b.rename(from, to)
	if err == nil {
		b.renames = append(b.renames, renamedFile{from, to})
	}
	return err
}

// stageRemoval removes a blob by moving its files to the temp folder. A failed commit moves
// them back, and after a crash they are gone.
func (b *batch) stageRemoval(r *blob.Record) error {
	for _, f := range r.Files {
		from, to := blob.Path(r.Hash, f.Suffix), newTempPath()
		if err := b.store.root.Rename(from, to); err != nil && !disk.IsNotExist(err) {
			return err
		}
		b.renames, b.toUnlink = append(b.renames, renamedFile{from, to}), append(b.toUnlink, to)
	}
	b.save(r, nil)
	return nil
}

// unlink deletes some of a blob's files, and leaves its record alone. A missing file is no
// error.
func (b *batch) unlink(h Hash, files []blob.File) error {
	for _, f := range files {
		if err := b.store.root.Remove(blob.Path(h, f.Suffix)); err != nil && !disk.IsNotExist(err) {
			return err
		}
	}
	return nil
}

// remove deletes a blob's files and its record. Readers that have it open keep their bytes.
func (b *batch) remove(r *blob.Record) error {
	if err := b.unlink(r.Hash, r.Files); err != nil {
		return err
	}
	b.save(r, nil)
	return nil
}
