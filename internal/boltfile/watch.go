package boltfile

import (
	"errors"
	"runtime/metrics"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
)

const (
	// watchInterval is how often a transaction that is still running is looked at.
	watchInterval = 20 * time.Millisecond
	// suspectGrowth is how much the process's memory must grow during a transaction for its pages to be
	// checked. A long transaction alone is no reason, since a check reads every branch.
	suspectGrowth = 32 << 20
)

// watch stops a transaction that has met a loop of pages, which the disk can bring about at any time.
// bbolt would follow the loop until memory ran out, and cannot be interrupted. So the watch makes the
// file's mapping unreadable, and every use of it ends in ErrDamaged, as if the file had been cut short.
type watch struct {
	file  *File
	trees meta

	mu    sync.Mutex // guards the rest, and keeps the transaction, and so the mapping, from ending during a look
	timer *time.Timer
	// memory is what the process used at the first look or the last check, and 0 before.
	memory  uint64
	stopped bool
}

// watched calls use with a transaction that has not changed anything yet, under a watch.
func (f *File) watched(tx *bolt.Tx, use func() error) error {
	w := &watch{file: f, trees: metaOf(tx.Cursor().Bucket())}
	w.mu.Lock()
	w.timer = time.AfterFunc(watchInterval, w.look)
	w.mu.Unlock()
	defer w.stop()
	return use()
}

func (w *watch) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopped = true
	w.timer.Stop()
}

// look checks the transaction's pages if memory has grown by suspectGrowth, unless another watch is
// checking the file.
func (w *watch) look() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped {
		return
	}
	w.timer.Reset(watchInterval)
	if used := memoryInUse(); w.memory == 0 {
		w.memory = used
	} else if used > w.memory+suspectGrowth && w.file.checking.TryLock() {
		defer w.file.checking.Unlock()
		w.memory = used
		check := treeCheck{reader: &reader{file: w.file.file, meta: w.trees, taken: make([]bool, w.trees.end)}}
		check.large = check.end*check.pageSize > readWholeUpTo
		if errors.Is(check.page(w.trees.root, 1, true), ErrDamaged) {
			w.file.makeUnreadable()
		}
	}
}

// memoryInUse returns what the process's heap and stacks take up.
func memoryInUse() uint64 {
	samples := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(samples)
	return samples[0].Value.Uint64() + samples[1].Value.Uint64()
}
