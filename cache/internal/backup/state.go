package backup

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

// This file copies what is not in the shards: the quarantine, and the blocks, bans, reports, private
// links, certificates and whatever else is in the state folder. The server replaces each of those
// files by a rename, so none is read half written.

const (
	quarantineDir = "quarantine"
	// entriesAtOnce is how many entries of a folder are read and committed together.
	entriesAtOnce = 1024
)

// isOwn reports whether the backup writes a path by other means, and not as a copy of the source's.
func isOwn(name string) bool {
	return slices.Contains([]string{disk.TempDir, MarkPath, inspect.LockPath, inspect.IndexPath, recordlog.Dir, blob.TrashDir}, name)
}

// isLeftOut reports whether a path has no place in a backup. A bbolt file would be torn, and the
// rest is unfinished or matters only to the running server.
func isLeftOut(name string) bool {
	base := path.Base(name)
	return strings.HasSuffix(base, ".draft") || path.Dir(name) == disk.StateDir &&
		(base == "chunks" || base == "sieve" || strings.HasSuffix(base, ".db") || strings.Contains(base, ".db.damaged-"))
}

// copyState copies the files that are new or changed, and returns the paths that only the backup has.
func (r *run) copyState(ctx context.Context) (stale []string, err error) {
	for _, dir := range []string{disk.StateDir, quarantineDir} {
		if err = r.copyEntry(ctx, dir); err != nil {
			return nil, err
		}
		if stale, err = r.findStale(dir, stale); err != nil {
			return nil, err
		}
	}
	return stale, r.target.commit(nil)
}

// copyEntry copies a file, or a folder with all that is in it. It reports what cannot be read.
func (r *run) copyEntry(ctx context.Context, name string) error {
	if isOwn(name) || isLeftOut(name) {
		return nil
	}
	stat, err := r.source.Stat(name)
	switch {
	case err != nil:
		err = sourceError{err}
	case stat.IsDir():
		if err = r.target.makeDir(name, stat.Mode().Perm()); err == nil {
			err = eachEntry(r.source.Root, name, func(inner string) error { return cmp.Or(ctx.Err(), r.copyEntry(ctx, inner)) })
		}
	default:
		err = r.copyStateFile(ctx, name, stat)
	}
	failure, inSource := errors.AsType[sourceError](err)
	if !inSource {
		return err
	}
	if !disk.IsNotExist(failure) && !r.failedState[name] {
		r.failedState[name] = true
		r.fail(name, failure)
	}
	return nil
}

// copyStateFile copies one file, unless the backup's has the same size and mtime. A file in
// quarantine must hash to its name.
func (r *run) copyStateFile(ctx context.Context, name string, stat fs.FileInfo) error {
	if kept, err := r.target.Lstat(name); err == nil && kept.Size() == stat.Size() && isSameTime(kept, stat.ModTime()) {
		return nil
	}
	file, stat, err := openRegular(r.source.Root, name)
	if err != nil {
		return sourceError{err}
	}
	defer file.Close()
	var want *blob.Hash
	if h, _, ok := blob.ParseName(path.Base(name)); ok && path.Dir(name) == quarantineDir {
		want = &h
	}
	temp, err := r.target.write(ctx, file, stat.Mode(), stat.ModTime(), want, nil)
	if err != nil {
		return err
	}
	if r.target.place(temp, name); len(r.target.pending) < entriesAtOnce {
		return nil
	}
	return r.target.commit(nil)
}

// findStale appends the paths at or below name that the backup has and should not have.
func (r *run) findStale(name string, stale []string) ([]string, error) {
	stat, err := r.target.Lstat(name)
	switch {
	case err != nil || isOwn(name):
		return stale, nil
	case r.isStale(name):
		return append(stale, name), nil
	case !stat.IsDir():
		return stale, nil
	}
	err = eachEntry(r.target.Root, name, func(inner string) (err error) {
		stale, err = r.findStale(inner, stale)
		return err
	})
	return stale, err
}

// isStale reports whether a path should not be in the backup.
func (r *run) isStale(name string) bool {
	_, err := r.source.Lstat(name)
	return disk.IsNotExist(err) || isLeftOut(name)
}

// removeState removes those of the paths that are still stale.
func (r *run) removeState(stale []string) error {
	for _, name := range stale {
		if !r.isStale(name) {
			continue
		}
		if err := r.target.remove(name); err != nil {
			return err
		}
	}
	return r.target.commit(nil)
}

// eachEntry visits the path of each entry of a folder. A failure to read the folder is a sourceError.
func eachEntry(root *os.Root, dir string, visit func(name string) error) error {
	folder, err := root.Open(dir)
	if err != nil {
		return sourceError{err}
	}
	defer folder.Close()
	for {
		names, err := folder.Readdirnames(entriesAtOnce)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return sourceError{err}
		}
		for _, name := range names {
			if err := visit(dir + "/" + name); err != nil {
				return err
			}
		}
	}
}
