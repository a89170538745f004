package disk

import "os"

const (
	// BackgroundSyncStride is the least that is written between two syncs of a file that is still growing.
	BackgroundSyncStride = 16 << 20
	// pageCacheBytes is how much of a new blob is left in the system's cache. The rest makes way once
	// it is on the disk, so that one huge blob does not push out the many that are being read.
	pageCacheBytes = 128 << 20
)

// BackgroundSync syncs a large file while it is being written, so that the last sync has little to wait for.
type BackgroundSync struct {
	// sizeAtStart is the file's size when the latest sync began.
	sizeAtStart int64
	// Result is nil unless a sync has begun that no one has asked after.
	Result chan error
}

// SyncIfDue returns the failure of an earlier sync, which the system does not report twice.
func (e *BackgroundSync) SyncIfDue(file *os.File, size int64, sync func(*os.File) error) error {
	if size-e.sizeAtStart < BackgroundSyncStride || e.Result != nil && len(e.Result) == 0 {
		return nil
	}
	if err := e.Wait(); err != nil {
		return err
	}
	result, synced := make(chan error, 1), e.sizeAtStart
	e.sizeAtStart, e.Result = size, result
	go func() {
		if synced > pageCacheBytes {
			dropPageCache(file, pageCacheBytes, synced-pageCacheBytes)
		}
		result <- sync(file)
	}()
	return nil
}

func (e *BackgroundSync) Wait() (err error) {
	if e.Result != nil {
		err, e.Result = <-e.Result, nil
	}
	return err
}
