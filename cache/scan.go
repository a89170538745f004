package cache

import (
	"errors"
	"maps"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

const (
	// startGrace is how long writes and lists wait, once the index is complete, for adopted
	// files to be verified. A small folder is done by then, and a large one must not keep them
	// waiting.
	startGrace = 500 * time.Millisecond
	// maxIndexWait is how long writes and lists wait for the index to be ready before they fail
	// with ErrIndexing.
	maxIndexWait = 5 * time.Second
)

// requestScan asks maintain to scan soon, and does not wait.
func (s *Store) requestScan() {
	select {
	case s.scanWanted <- struct{}{}:
	default:
	}
}

// awaitIndex waits until the index can tell which blobs there are and which is oldest. It
// returns ErrIndexing if that takes too long.
func (s *Store) awaitIndex() error {
	if s.index.Load().IsReady() && s.closing.Err() == nil {
		return nil
	}
	timeout := time.After(s.options.indexWait)
	for {
		x := s.index.Load()
		select {
		case <-x.Ready:
			if x == s.index.Load() {
				return nil
			}
		case <-timeout:
			return ErrIndexing
		case <-s.closing.Done():
			return blob.ErrClosed
		}
	}
}

// scan makes the index agree with the files in each shard that is not marked as scanned. That is
// every shard after a start, and usually none later. If it had work to do and succeeded, it then
// finishes takedowns, restores from the trash, and has the adopted files verified.
func (s *Store) scan() {
	x := s.index.Load()
	totals, err := s.totals()
	if err == nil && totals.Complete && !x.IsReady() {
		time.AfterFunc(startGrace, x.MarkReady)
	}
	scanned := false
	for shard := 0; shard < blob.ShardCount && err == nil; shard++ {
		if !x.Scanned[shard].Load() {
			scanned = true
			err = s.scanShard(x, byte(shard))
		}
	}
	if err == nil && !totals.Complete {
		scanned = true
		err = s.update(func(b *batch) error {
			// An index that replaced x meanwhile has a scan of its own coming.
			b.totals.Complete = b.index == x
			b.markDirty(nil)
			return nil
		})
		if err == nil {
			time.AfterFunc(startGrace, x.MarkReady)
		}
	}
	if err != nil {
		s.logFailure(err, "indexing the storage folder failed, and will be tried again")
	} else if scanned {
		s.logFailure(s.finishTakedowns(), "cannot take down a blocked blob; it is not served")
		s.logFailure(errors.Join(s.adoptTrash(), s.restoreFromTrash()), "cannot bring uploads back from the trash")
		s.requestVerification(x)
	}
}

// scanShard compares a shard's folder with its records, reconciles the blobs that differ, and
// marks the shard as scanned. While the index is being built, it adds those of the record log.
// A folder that cannot be read is logged, and its records' files are then looked for one by one.
func (s *Store) scanShard(x *index.Index, shard byte) error {
	if s.closing.Err() != nil {
		return blob.ErrClosed
	}
	names, err := disk.ReadShard(s.root.Root, shard)
	if err != nil {
		// One unreadable folder must not stop the limits from being applied to the others.
		s.logFailure(err, "cannot read a folder of blobs")
		names = map[Hash][]blob.Suffix{}
	}
	var unsure map[Hash][]blob.Suffix
	var rebuilding bool
	err = s.view(func(t index.Tables) error {
		totals, err := t.Totals()
		unsure, rebuilding = maps.Clone(names), !totals.Complete
		return errors.Join(err, t.EachRecord(shard, func(r *blob.Record) {
			if found := names[r.Hash]; r.IsAbsent() && found == nil || !r.IsAbsent() && r.HasFiles(found) {
				delete(unsure, r.Hash)
			} else {
				unsure[r.Hash] = found
			}
		}))
	})
	var logged recordlog.Records
	if err == nil && (rebuilding || len(unsure) > 0) {
		logged, err = s.readRecordLog(shard)
	}
	for h, r := range logged {
		if rebuilding && r != nil {
			unsure[h] = names[h]
		}
	}
	if err == nil {
		err = s.updateEach(unsure, func(b *batch, h Hash) error { return b.reconcile(h, unsure[h], logged[h]) })
	}
	x.Scanned[shard].Store(err == nil)
	return err
}
