package disk

import (
	"fmt"
	"path"
	"slices"

	"golang.org/x/sync/errgroup"
)

// maxSyncs is how many folders are synced at once.
const maxSyncs = 16

// Changes is the file work of one write transaction on the index: the folders to sync before the
// commit, and the renames to undo if that fails. Only one goroutine may use it.
type Changes struct {
	root       *Root
	dirsToSync map[string]bool
	renames    []struct{ from, to string }
	// staged are the temp files that Finish removes.
	staged []string
}

// NewChanges begins the file work of a transaction.
func (r *Root) NewChanges() *Changes { return &Changes{root: r, dirsToSync: map[string]bool{}} }

// SyncLater has Sync make the names in a folder durable.
func (c *Changes) SyncLater(dir string) { c.dirsToSync[dir] = true }

// Rename moves a file into a folder, which it creates if need be, and has that folder synced.
func (c *Changes) Rename(from, to string) error {
	c.SyncLater(path.Dir(to))
	return c.move(from, to)
}

// move renames a file, and creates its new folder durably if need be.
func (c *Changes) move(from, to string) error {
	dir := path.Dir(to)
	err := c.root.Rename(from, to)
	if IsNotExist(err) && c.root.Exists(from) {
		if err = c.root.MkdirAll(dir, 0o755); err != nil {
			return fmt.Errorf("cannot make the folder %s for blobs; is a file in its way? %w", dir, err)
		}
		c.dirsToSync[path.Dir(dir)], c.dirsToSync["."] = true, true
		err = c.root.Rename(from, to)
	}
	return err
}

// RenameUndoably is a Rename that Undo reverses.
func (c *Changes) RenameUndoably(from, to string) error {
	if from == to {
		return nil
	}
	c.SyncLater(path.Dir(to))
	return c.RenameUnsynced(from, to)
}

// RenameUnsynced is RenameUndoably with no sync of the folder, for a file that a crash may lose.
func (c *Changes) RenameUnsynced(from, to string) error {
	err := c.move(from, to)
	if err == nil {
		c.renames = append(c.renames, struct{ from, to string }{from, to})
	}
	return err
}

// CanUndo reports whether Undo would have any rename to reverse.
func (c *Changes) CanUndo() bool { return len(c.renames) > 0 }

// RemoveUndoably removes a file by moving it to the temp folder. Undo moves it back, and after a
// crash it is gone.
func (c *Changes) RemoveUndoably(name string) error {
	temp := newTempPath()
	err := c.root.inTempDir(func() error { return c.root.Rename(name, temp) })
	if err == nil {
		c.renames, c.staged = append(c.renames, struct{ from, to string }{name, temp}), append(c.staged, temp)
	}
	return err
}

// Sync makes the names in the changed folders durable.
func (c *Changes) Sync() error {
	// Syncs that wait together share the disk's flushes.
	var syncs errgroup.Group
	syncs.SetLimit(maxSyncs)
	for dir := range c.dirsToSync {
		syncs.Go(func() error {
			if err := c.root.SyncDir(dir); !IsNotExist(err) {
				return err
			}
			return nil
		})
	}
	return syncs.Wait()
}

// Undo reverses the renames, as far as it can.
func (c *Changes) Undo() {
	for _, m := range slices.Backward(c.renames) {
		_ = c.root.Rename(m.to, m.from)
	}
}

// Finish deletes the files that RemoveUndoably has moved, unless Undo has put them back.
func (c *Changes) Finish() {
	for _, name := range c.staged {
		_ = c.root.Remove(name) // else the next start empties the temp folder
	}
}
