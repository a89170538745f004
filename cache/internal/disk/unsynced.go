package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
)

// A cached copy's file is not synced, so after a power loss it may have any bytes, and its record may
// be gone. Such a file has the sticky bit from the moment that it exists. The bit means nothing else on
// a plain file, and costs no system call.

// maxLateSyncs is how many files may wait for SyncLate.
const maxLateSyncs = 1024

// IsUnsynced reports whether a file is a cached copy that was written with no sync. One that may be
// executed is not, since chmod -R 1777 gives every file the sticky bit.
func IsUnsynced(file fs.FileInfo) bool { return file.Mode()&(fs.ModeSticky|0o111) == fs.ModeSticky }

// WriteUnsynced writes a cached copy's bytes to a new temp file that is marked as unsynced, and returns
// its path. Where the system cannot mark the file, it syncs it instead, and marked is false.
func (r *Root) WriteUnsynced(data []byte) (name string, marked bool, err error) {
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

// SyncCopy makes a cached copy's bytes as durable as an upload's, and takes its mark off for good.
func (r *Root) SyncCopy(path string) error {
	file, stat, err := r.OpenBlob(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := r.unmark(file, stat); err != nil || !hasMarks {
		return err
	}
	return r.SyncFile(file) // also after SyncLate, whose chmod may not be durable
}

// unmark syncs a file that is marked as unsynced, and then takes the mark off.
func (r *Root) unmark(file *os.File, stat fs.FileInfo) error {
	if !IsUnsynced(stat) {
		return nil
	}
	if err := r.SyncFile(file); err != nil {
		return err
	}
	return file.Chmod(stat.Mode().Perm())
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

// RunLateSyncs does what SyncLate asks for, until ctx ends. After a failure the file keeps its mark.
func (r *Root) RunLateSyncs(ctx context.Context) {
	for {
		select {
		case hashed := <-r.lateSyncs:
			file, stat, err := r.OpenBlob(hashed.path)
			if err != nil {
				continue
			}
			if os.SameFile(stat, hashed.stat) && ChangeTime(stat).Equal(ChangeTime(hashed.stat)) {
				_ = r.unmark(file, stat)
			}
			_ = file.Close()
		case <-ctx.Done():
			return
		}
	}
}
