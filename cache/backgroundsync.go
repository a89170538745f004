package cache

import "os"

const (
	// backgroundSyncStride is the least that is written between two syncs of a file that is still growing.
	backgroundSyncStride = 16 << 20
	// pageCacheBytes is how much of a new blob is left in the system's cache. The rest makes way once
	// it is on the disk, so that one huge blob does not push out the many that are being read.
	pageCacheBytes = 128 << 20
)

// backgroundSync syncs a large file while it is being written, so that the last sync has little to wait for.
type backgroundSync struct {
	// sizeAtStart is the file's size when the latest sync began.
	sizeAtStart int64
	// result is nil unless a sync has begun that no one has asked after.
	result chan error
}

// syncIfDue returns the failure of an earlier sync, which the system does not report twice.
func (e *backgroundSync) syncIfDue(file *os.File, size int64, sync func(*os.File) error) error {
	if size-e.sizeAtStart < backgroundSyncStride || e.result != nil && len(e.result) == 0 {
		return nil
	}
	if err := e.wait(); err != nil {
		return err
	}
	result, synced := make(chan error, 1), e.sizeAtStart
	e.sizeAtStart, e.result = size, result
	go func() {
		if synced > pageCacheBytes {
			dropPageCache(file, pageCacheBytes, synced-pageCacheBytes)
		}
		result <- sync(file)
	}()
	return nil
}

func (e *backgroundSync) wait() (err error) {
	if e.result != nil {
		err, e.result = <-e.result, nil
	}
	return err
}
