package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

// A cached copy's file is not synced, so after a power loss it may have any bytes, and its record may
// be gone. Such a file has the sticky bit from the moment that it exists. The bit means nothing else on
// a plain file, and costs no system call.

const (
	// maxLateSyncs is how many files may wait for SyncLate.
	maxLateSyncs = 1024
	// lateSyncPause is the time between two of them. Without it, syncs halve the rate of first hits.
	lateSyncPause = 10 * time.Millisecond
	// maxCopyWrites is how many files WriteUnsynced has open at once.
	maxCopyWrites = 16
)

// IsUnsynced reports whether a file is a cached copy that was written with no sync. One that may be
// executed is not, since chmod -R 1777 gives every file the sticky bit.
func IsUnsynced(file fs.FileInfo) bool { return file.Mode()&(fs.ModeSticky|0o111) == fs.ModeSticky }

// WriteUnsynced writes a cached copy's bytes to a new temp file that is marked as unsynced, and returns
// its path. Where the system cannot mark the file, it syncs it instead, and marked is false.
func (r *Root) WriteUnsynced(data []byte) (name string, marked bool, err error) {
	r.copyWrites <- struct{}{}
	defer func() { <-r.copyWrites }()
	file, name, err := r.CreateTemp(0o644 | fs.ModeSticky)
	if err != nil {
		return "", false, err
	}
	stat, err := file.Stat()
	marked = err == nil && IsUnsynced(stat)
	if _, err = file.WriteAt(data, 0); err == nil && !marked {
		err = r.SyncFile(file)
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = r.Remove(name)
	}
	return name, marked, WrapDiskFull(err)
}

// SyncTemp makes a file from WriteUnsynced as durable as an upload's, and takes its mark off.
func (r *Root) SyncTemp(name string) error {
	file, stat, err := r.OpenBlob(name)
	if err != nil {
		return err
	}
	defer file.Close()
	return errors.Join(file.Chmod(stat.Mode().Perm()), r.SyncFile(file))
}

// hashedFile is a file as it was when its hash was found right.
type hashedFile struct {
	path string
	stat fs.FileInfo
}

// SyncLate has a file that has just been hashed synced and unmarked in the background, so that later
// readers need not hash it. If too many are waiting it does nothing, and the next reader asks again.
func (r *Root) SyncLate(path string, stat fs.FileInfo) {
	select {
	case r.lateSyncs <- hashedFile{path, stat}:
	default:
	}
}

// RunLateSyncs does what SyncLate asks for, until ctx ends or a sync fails. The system reports a lost
// page to one sync only, so after a failure no later success is believed.
func (r *Root) RunLateSyncs(ctx context.Context) error {
	for {
		select {
		case hashed := <-r.lateSyncs:
			if err := r.syncAndUnmark(hashed); err != nil {
				return err
			}
			_ = pause.For(ctx, lateSyncPause)
		case <-ctx.Done():
			return nil
		}
	}
}

// syncAndUnmark syncs a file and takes its mark off, unless it has gone or changed since it was hashed.
func (r *Root) syncAndUnmark(hashed hashedFile) error {
	file, stat, _ := r.OpenBlob(hashed.path)
	if file == nil {
		return nil
	}
	defer file.Close()
	if !IsUnsynced(stat) || !os.SameFile(stat, hashed.stat) || !ChangeTime(stat).Equal(ChangeTime(hashed.stat)) {
		return nil
	}
	if err := r.SyncFile(file); err != nil {
		DropPageCache(file, 0, 0) // so that the next reader hashes what the disk has
		return err
	}
	_ = file.Chmod(stat.Mode().Perm()) // another user's file keeps its mark, which only costs hashing
	return nil
}
