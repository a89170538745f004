package cache

import (
	"cmp"
	"errors"
	"path"
	"time"
)

const (
	// maxBatch is how many waiting changes share one index commit.
	maxBatch = 64
	// stepSize is how many blobs one change may remove or adopt, so that a long
	// job neither builds a huge transaction nor keeps uploads waiting.
	stepSize = 512
	// maxClockSetback is how far the clock may go back without disturbing the
	// queue. Beyond it, the earlier time is taken to have been the wrong one.
	maxClockSetback = time.Hour
)

// change is a request to the goroutine that alters files and index.
type change struct {
	// apply alters files first and the index second, so that a crash in between
	// leaves only what a scan puts right.
	apply func(*batch) error
	done  chan error
}

// batch is one index transaction, and the file work that must be durable before it.
type batch struct {
	tables
	store  *Store
	now    time.Time
	totals summary

	dirty bool
	// failure spoils the whole batch, unlike an error that one change returns.
	failure  error
	unsynced map[string]bool
	touched  [shardCount]bool
	// added holds files of new blobs, which must not outlive a failed commit.
	added []string
}

// update applies a change and returns once it is durable.
func (s *Store) update(apply func(*batch) error) error {
	return s.withIndex(func(*index) error {
		c := &change{apply: apply, done: make(chan error, 1)}
		select {
		case s.changes <- c:
			return noSpaceOr(<-c.done)
		case <-s.closing.Done():
			return errClosed
		}
	})
}

func (s *Store) applyChanges() {
	for {
		select {
		case first := <-s.changes:
			s.applyBatch(s.gather(first))
		case <-s.closing.Done():
			return
		}
	}
}

// gather adds the changes that are already waiting, and waits for none.
func (s *Store) gather(first *change) []*change {
	changes := []*change{first}
	for len(changes) < maxBatch {
		select {
		case next := <-s.changes:
			changes = append(changes, next)
		default:
			return changes
		}
	}
	return changes
}

func (s *Store) applyBatch(changes []*change) {
	x := s.index.Load()
	b := &batch{store: s, now: s.options.Now(), unsynced: map[string]bool{}}
	results := make([]error, len(changes))
	failure := guard(func() (err error) {
		if b.tx, err = x.db.Begin(true); err != nil {
			return err
		}
		defer func() { _ = b.tx.Rollback() }()
		if b.totals, err = b.summary(); err != nil {
			return err
		}
		for i, c := range changes {
			results[i] = c.apply(b)
		}
		return b.commit()
	})
	if failure != nil {
		b.abandon(x)
	}
	for i, c := range changes {
		if failure != nil {
			results[i] = failure
		}
		c.done <- results[i]
	}
}

func (b *batch) commit() error {
	if b.failure != nil || !b.dirty {
		return b.failure
	}
	for dir := range b.unsynced {
		if err := b.store.syncDir(dir); err != nil && !isAbsent(err) {
			return err
		}
	}
	if err := b.putSummary(b.totals); err != nil {
		return err
	}
	return b.tx.Commit()
}

// abandon leaves a failed batch to the scan, as after a crash.
func (b *batch) abandon(x *index) {
	for _, added := range b.added {
		_ = b.store.root.Remove(added)
	}
	for shard, touched := range b.touched {
		if touched {
			x.scanned[shard].Store(false)
		}
	}
}

// save turns the record old into updated. Either may be nil.
func (b *batch) save(old, updated *record) {
	b.totals.add(old, -1)
	b.totals.add(updated, +1)
	b.touched[cmp.Or(old, updated).hash[0]] = true
	b.store.departures.note(old, updated)
	b.wrote(b.replace(old, updated))
}

func (b *batch) wrote(err error) {
	b.dirty = true
	b.failure = errors.Join(b.failure, err)
}

// stamp returns the time for the back of the queue, later than any before it.
func (b *batch) stamp() int64 {
	stamp, last := b.now.UnixNano(), b.store.lastStamp
	if stamp <= last && last-stamp < int64(maxClockSetback) {
		stamp = last + 1
	}
	b.store.lastStamp = stamp
	return stamp
}

// move renames a file into a shard, and has the new name made durable.
func (b *batch) move(from, to string) error {
	if from == to {
		return nil
	}
	root, dir := b.store.root, path.Dir(to)
	err := root.Rename(from, to)
	if isAbsent(err) {
		if err = root.MkdirAll(dir, 0o755); err == nil {
			b.unsynced[path.Dir(dir)], b.unsynced["."] = true, true
			err = root.Rename(from, to)
		}
	}
	b.unsynced[dir] = true
	return err
}

func (b *batch) unlink(h Hash, files []blobFile) error {
	for _, f := range files {
		if err := b.store.root.Remove(blobPath(h, f.suffix)); err != nil && !isAbsent(err) {
			return err
		}
	}
	return nil
}

// remove takes a blob off the disk and out of the index. Readers that have it
// open keep their bytes.
func (b *batch) remove(r *record) error {
	if err := b.unlink(r.hash, r.files); err != nil {
		return err
	}
	b.save(r, nil)
	return nil
}

// live returns the record of a blob that has not ended, or ErrNotFound.
func (b *batch) live(h Hash) (*record, error) {
	r, err := b.record(h)
	if err == nil && (r == nil || r.ended(b.now, b.store.options.MaxAge)) {
		return nil, ErrNotFound
	}
	return r, err
}
