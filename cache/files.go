package cache

import (
	"crypto/rand"
	"fmt"
	"path"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// What a batch does to files.

type renamedFile struct{ from, to string }

func newTempPath() string { return tempDir + "/" + rand.Text() }

// rename gives a file a name in a shard, and has that name made durable.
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

// renameUndoably is a rename that a failed commit takes back.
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

// stageRemoval removes a blob in a way that a failed commit takes back, and a crash does not.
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

func (b *batch) unlink(h Hash, files []blob.File) error {
	for _, f := range files {
		if err := b.store.root.Remove(blob.Path(h, f.Suffix)); err != nil && !disk.IsNotExist(err) {
			return err
		}
	}
	return nil
}

// remove takes a blob off the disk and out of the index. Readers that have it
// open keep their bytes.
func (b *batch) remove(r *blob.Record) error {
	if err := b.unlink(r.Hash, r.Files); err != nil {
		return err
	}
	b.save(r, nil)
	return nil
}
