// Package check hashes every blob in a storage folder, and finds the uploads whose files are
// missing, for `drupe verify`. It can run beside a server.
package check

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Damage is a blob's file that cannot be read, or does not hash to its name. Package cache
// exports it.
type Damage struct {
	// Path and MovedTo are relative to the storage folder. MovedTo is empty unless the file was set aside.
	Path, MovedTo string
	// Mismatch is set if the file was read, and has the wrong hash.
	Mismatch bool
	// Err says why the file or its folder could not be read, or a mismatched file not moved.
	Err error
}

// Options configures Folder. Package cache exports it as CheckOptions.
type Options struct {
	Path string
	// Repair moves the files that do not hash to their names out of the shards.
	Repair bool
	// Progress and Found may be nil. The total is as it was when the check began.
	Progress func(done, total blob.Usage)
	Found    func(Damage)
	// Missing, unless it is nil, gets the path of each upload that has a record and no file, with an
	// error if it is damaged and waits to be healed. If the records cannot be read, it gets no path,
	// and the reason.
	Missing func(path string, err error)
}

// Folder hashes every blob in a storage folder, and returns how much it has read.
// It holds no lock and does not change the index, so a server may be running there.
func Folder(ctx context.Context, options Options) (blob.Usage, error) {
	root, err := os.OpenRoot(options.Path)
	if err != nil {
		return blob.Usage{}, err
	}
	defer root.Close()
	c := &checker{Options: options, root: root}
	if c.Found == nil {
		c.Found = func(Damage) {}
	}
	if c.Progress == nil {
		c.Progress = func(_, _ blob.Usage) {}
	} else {
		err = c.eachFile(ctx, func(Damage) {}, c.measure)
	}
	if err == nil {
		err = c.eachFile(ctx, c.Found, func(h blob.Hash, name string) { c.check(ctx, h, name) })
	}
	if err == nil && c.Missing != nil {
		if failure := c.findMissing(ctx); ctx.Err() != nil {
			err = ctx.Err()
		} else if failure != nil {
			c.Missing("", failure)
		}
	}
	// An unmounted volume must not pass for a sound store.
	if _, stateErr := root.Lstat(disk.StateDir); err == nil && c.done.Files == 0 && disk.IsNotExist(stateErr) {
		err = fmt.Errorf("%s has no blobs and no %s, so it is not a storage folder", options.Path, disk.StateDir)
	}
	return c.done, err
}

// checker is the state of one run of Folder.
type checker struct {
	Options
	root        *os.Root
	done, total blob.Usage
}

// eachFile visits the path of every file in the shards that is named like a blob, in order.
// It reports a shard that cannot be listed to unreadable, and stops when ctx ends.
func (c *checker) eachFile(ctx context.Context, unreadable func(Damage), visit func(h blob.Hash, name string)) error {
	for shard := range blob.ShardCount {
		names, err := disk.ReadShard(c.root, byte(shard))
		if err != nil {
			unreadable(Damage{Path: blob.ShardDir(byte(shard)), Err: err})
		}
		for _, h := range slices.SortedFunc(maps.Keys(names), func(a, b blob.Hash) int { return slices.Compare(a[:], b[:]) }) {
			for _, suffix := range names[h] {
				if visit(h, blob.Path(h, suffix)); ctx.Err() != nil {
					return ctx.Err()
				}
			}
		}
	}
	return nil
}

// measure adds a file to the total that progress is reported against.
func (c *checker) measure(_ blob.Hash, name string) {
	if stat, err := c.root.Lstat(name); err == nil && stat.Mode().IsRegular() {
		c.total = blob.AddUsage(c.total, blob.Usage{Bytes: stat.Size(), Files: 1})
	}
}

// check hashes one file, reports it if it is damaged, and sets it aside if this is a
// repair.
func (c *checker) check(ctx context.Context, h blob.Hash, name string) {
	if stat, err := c.root.Lstat(name); err == nil && !stat.Mode().IsRegular() {
		return // a stray, and opening a pipe would wait for ever
	}
	file, stat, err := disk.OpenRegular(c.root, name)
	if err != nil {
		if !disk.IsNotExist(err) {
			c.Found(Damage{Path: name, Err: err})
		}
		return
	}
	defer file.Close()
	sum, err := disk.HashFile(file, stat.Size(), func(read int64) error {
		c.done.Bytes += read
		c.Progress(c.done, c.total)
		return ctx.Err()
	})
	c.done.Files++
	switch {
	case ctx.Err() != nil, err == nil && sum == h:
	case err != nil:
		c.Found(Damage{Path: name, Err: err})
	case disk.IsUnsynced(stat): // a copy that a power loss has spoilt, which the server removes unserved
	case !c.Repair:
		c.Found(Damage{Path: name, Mismatch: true})
	default:
		aside, err := c.setAside(name, stat)
		c.Found(Damage{Path: name, MovedTo: aside, Mismatch: true, Err: err})
	}
}

// setAside moves a damaged file into disk.DamagedDir, and returns its new path. It overwrites
// nothing there, and fails if an upload has replaced the file since it was hashed.
func (c *checker) setAside(name string, hashed fs.FileInfo) (string, error) {
	isHashed := func(name string) bool {
		stat, err := c.root.Lstat(name)
		return err == nil && os.SameFile(stat, hashed)
	}
	if err := c.root.MkdirAll(disk.DamagedDir, 0o755); err != nil {
		return "", err
	}
	aside := disk.SetAsidePath(name, 1)
	for n := 2; ; n++ {
		if _, err := c.root.Lstat(aside); err != nil {
			break
		}
		aside = disk.SetAsidePath(name, n)
	}
	errReplaced := errors.New("it was replaced or renamed meanwhile; check again")
	if !isHashed(name) {
		return "", errReplaced
	}
	if err := c.root.Rename(name, aside); err != nil {
		return "", err
	}
	if !isHashed(aside) {
		return "", errors.Join(errReplaced, c.root.Rename(aside, name))
	}
	// The mtime says when it was set aside. Only the file's owner may set it, and the old one mostly serves.
	if now := time.Now(); now.After(hashed.ModTime()) {
		_ = c.root.Chtimes(aside, time.Time{}, now)
	}
	return aside, nil
}
