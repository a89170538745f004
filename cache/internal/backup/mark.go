package backup

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

// MarkPath is the file that says what a folder is a backup of. A server that starts on the folder
// removes it. An empty one is the operator's consent to overwrite the folder.
const MarkPath = disk.StateDir + "/backup"

// mark is the contents of MarkPath, in JSON.
type mark struct {
	// Source is the absolute path of the storage folder, and Created the mtime of its lock file in
	// Unix nanoseconds. That file is made at the first start and never written.
	Source  string `json:"source"`
	Created int64  `json:"created"`
	// Sequence is how far the source's records had got.
	Sequence int64 `json:"sequence"`
}

// markOf returns the mark for a backup that is made of a source now.
func markOf(source *inspect.Folder) (m mark, err error) {
	if stat, err := source.Stat(inspect.LockPath); err == nil {
		m.Created = stat.ModTime().UnixNano()
	}
	m.Sequence = source.Sequence
	m.Source, err = resolve(source.Name())
	return m, err
}

// resolve returns an absolute path without links. The last element need not exist.
func resolve(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved, nil
	}
	parent, err := filepath.EvalSymlinks(filepath.Dir(path))
	if disk.IsNotExist(err) {
		err = fmt.Errorf("there is no folder %s to make the backup in; create or mount it", filepath.Dir(path))
	}
	return filepath.Join(parent, filepath.Base(path)), err
}

// isWithin reports whether a resolved path is a folder or lies below it. It compares files and not
// names, so that a second mount of the folder counts too.
func isWithin(path, folder string) bool {
	outer, err := os.Stat(folder)
	for previous := ""; err == nil && path != previous; previous, path = path, filepath.Dir(path) {
		if stat, err := os.Stat(path); err == nil && os.SameFile(stat, outer) {
			return true
		}
	}
	return false
}

// checkTarget returns an error unless the folder at a resolved path is missing, empty, or an
// earlier backup of the source. It writes nothing.
func checkTarget(ctx context.Context, path string, source *inspect.Folder, now mark) error {
	if isWithin(path, now.Source) || isWithin(now.Source, path) {
		return fmt.Errorf("the backup %s and the storage folder %s must be apart, and neither inside the other", path, now.Source)
	}
	if running, err := inspect.IsLocked(path); err != nil {
		return err
	} else if running {
		return errInUse(path)
	}
	file := filepath.Join(path, MarkPath)
	text, err := os.ReadFile(file)
	if err != nil && !disk.IsNotExist(err) {
		return err
	}
	override := fmt.Sprintf("Nothing was changed. Give another folder or, to replace all that %s holds, first run: echo > %s", path, file)
	var old mark
	switch {
	case err != nil:
		return checkUnmarked(path, source, override)
	case len(bytes.TrimSpace(text)) == 0:
		return nil
	case json.Unmarshal(text, &old) != nil:
		return fmt.Errorf("%s is damaged, so it is unknown what this is a backup of.\n%s", file, override)
	}
	same, err := isSameStore(ctx, path, source, old, now)
	switch {
	case err != nil:
		return err
	case !same && old.Source != now.Source:
		return fmt.Errorf("%s is a backup of %s, and not of %s.\n%s", path, old.Source, now.Source, override)
	case !same:
		return fmt.Errorf("%s is not the store that the backup %s was made of; is its volume mounted?\n%s", now.Source, path, override)
	case now.Sequence < old.Sequence:
		return fmt.Errorf("the records of %s are older than those of the backup %s, so it has been reset or restored.\n%s\n"+
			"Even then the backup keeps the owners that the store has lost, and says how to get them back", now.Source, path, override)
	}
	return nil
}

func errInUse(path string) error {
	return fmt.Errorf("a server or another backup is running on %s; stop it, or check that DIR is the backup and STORAGE_PATH the server's folder", path)
}

// checkUnmarked returns an error unless a folder that has no mark is missing or empty.
func checkUnmarked(path string, source *inspect.Folder, override string) error {
	hasOtherThan := func(dir string, allowed ...string) bool {
		entries, err := os.ReadDir(filepath.Join(path, dir))
		return err != nil && !errors.Is(err, os.ErrNotExist) ||
			slices.ContainsFunc(entries, func(e os.DirEntry) bool { return !slices.Contains(allowed, e.Name()) })
	}
	// A first run that was killed before it wrote the mark has left no more than this.
	if !hasOtherThan(".", "lost+found", disk.StateDir) && !hasOtherThan(disk.StateDir, "lock", "tmp") {
		return nil
	}
	if stat, err := os.Stat(filepath.Join(path, disk.StateDir)); err != nil || !stat.IsDir() {
		return fmt.Errorf("%s is neither an empty folder nor a backup; give a new folder", path)
	}
	if _, err := source.Lstat(MarkPath); err == nil {
		return fmt.Errorf("STORAGE_PATH is a backup and %s is a server's folder, so the two seem to be swapped. Nothing was changed.\n"+
			"To restore, move %s away and run this again", path, path)
	}
	return fmt.Errorf("%s is a server's folder, or a backup that a server has since been started on, so it may have uploads of its own.\n%s", path, override)
}

// isSameStore reports whether the backup at path was made of the source. Two of three signs must
// say so, since a move or a container changes the path, a restore changes the time of creation,
// and in time every blob may leave.
func isSameStore(ctx context.Context, path string, source *inspect.Folder, old, now mark) (bool, error) {
	samePath, sameTime := old.Source == now.Source, old.Created == now.Created
	if samePath && sameTime {
		return true, nil
	}
	var sharesBlob bool
	err := source.EachShard(ctx, func(s *inspect.Shard) error {
		records, err := recordlog.Read(filepath.Join(path, recordlog.Dir), s.Number)
		for _, kept := range records.Sorted() {
			current := s.Records[kept.Hash]
			sharesBlob = sharesBlob || current != nil && current.Stored == kept.Stored
		}
		return err
	})
	return sharesBlob && (samePath || sameTime), err
}
