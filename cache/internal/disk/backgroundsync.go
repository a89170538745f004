package disk

import "os"

const (
	// BackgroundSyncStride is the least that is written between two syncs of a file that is still growing.
	BackgroundSyncStride = 16 << 20
	// pageCacheBytes is how much of a new blob is left in the system's page cache. The rest is
	// dropped once it is on the disk, so that one huge blob does not push out the many that are
	// being read.
	pageCacheBytes = 128 << 20
)

// BackgroundSync syncs a large file from time to time while it is being written, so that
// the last sync has little to wait for. The zero value is ready for use.
type BackgroundSync struct {
	// sizeAtStart is the file's size when the latest sync began.
	sizeAtStart int64
	// result delivers the result of the latest sync. It is nil if none has begun, or the result
	// has been collected.
	result chan error
}

// Running reports whether a sync is under way.
func (b *BackgroundSync) Running() bool { return b.result != nil && len(b.result) == 0 }

// SyncIfDue starts a sync in the background if the file has grown by BackgroundSyncStride
// and no sync is running. It returns the error of the previous sync, which the system would
// not report a second time.
func (b *BackgroundSync) SyncIfDue(root *Root, file *os.File, size int64) error {
	if size-b.sizeAtStart < BackgroundSyncStride || b.Running() {
		return nil
	}
	if err := b.Wait(); err != nil {
		return err
	}
	result, synced := make(chan error, 1), b.sizeAtStart
	b.sizeAtStart, b.result = size, result
	go func() {
		if synced > pageCacheBytes {
			DropPageCache(file, pageCacheBytes, synced-pageCacheBytes)
		}
		result <- root.SyncFile(file)
	}()
	return nil
}

// Wait waits for the running sync, if there is one, and returns its error.
func (b *BackgroundSync) Wait() (err error) {
	if b.result != nil {
		err, b.result = <-b.result, nil
	}
	return err
}
