package cache

import (
	"errors"
	"maps"
	"slices"
	"time"
)

const (
	// startGrace is how long writes and lists wait for a complete index to settle.
	// A small folder has by then, and a large one must not keep them waiting.
	startGrace = 500 * time.Millisecond
	// maxIndexWait is how long they wait for an index to be complete before ErrIndexing.
	maxIndexWait = 5 * time.Second
	// maxMtimeAhead is how far in the future an adopted file's mtime is believed.
	maxMtimeAhead = time.Hour
)

func (s *Store) requestScan() {
	select {
	case s.scanWanted <- struct{}{}:
	default:
	}
}

// awaitIndex waits until the index can tell which blobs there are and which is oldest.
func (s *Store) awaitIndex() error {
	timeout := time.After(s.options.indexWait)
	for {
		x := s.index.Load()
		select {
		case <-x.ready:
			if x == s.index.Load() {
				return nil
			}
		case <-timeout:
			return ErrIndexing
		case <-s.closing.Done():
			return errClosed
		}
	}
}

// scan makes the index agree with the files in each shard where that is in doubt:
// all of them after a start, and none in the ordinary course.
func (s *Store) scan() {
	x := s.index.Load()
	totals, err := s.totals()
	if err == nil && totals.complete && !x.isReady() {
		time.AfterFunc(startGrace, x.markReady)
	}
	scanned := false
	for shard := 0; shard < shardCount && err == nil; shard++ {
		if !x.scanned[shard].Load() {
			scanned = true
			err = s.scanShard(x, byte(shard))
		}
	}
	if err == nil && !totals.complete {
		scanned = true
		err = s.update(func(b *batch) error {
			// An index that replaced x meanwhile has a scan of its own coming.
			b.totals.complete = b.index == x
			b.markDirty(nil)
			return nil
		})
		if err == nil {
			time.AfterFunc(startGrace, x.markReady)
		}
	}
	if err != nil {
		s.logFailure(err, "indexing the storage folder failed, and will be tried again")
	} else if scanned {
		s.logFailure(s.finishTakedowns(), "cannot take down a blocked blob; it is not served")
		s.requestVerification(x)
	}
}

func (s *Store) scanShard(x *indexFile, shard byte) error {
	if s.closing.Err() != nil {
		return errClosed
	}
	names, err := readShard(s.root, shard)
	if err != nil {
		// One unreadable folder must not keep the limits from the others.
		s.logFailure(err, "cannot read a folder of blobs")
		x.scanned[shard].Store(true)
		return nil
	}
	var unsure map[Hash][]suffix
	err = s.view(func(t tables) error {
		unsure = maps.Clone(names)
		return t.eachRecord(shard, func(r *record) {
			if found := names[r.hash]; r.hasFiles(found) {
				delete(unsure, r.hash)
			} else {
				unsure[r.hash] = found
			}
		})
	})
	if err != nil {
		return err
	}
	for step := range slices.Chunk(slices.Collect(maps.Keys(unsure)), stepSize) {
		err := s.update(func(b *batch) (err error) {
			for _, h := range step {
				err = errors.Join(err, b.reconcile(h, unsure[h]))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	x.scanned[shard].Store(true)
	return nil
}

func (r *record) hasFiles(suffixes []suffix) bool {
	return len(r.files) == len(suffixes) &&
		!slices.ContainsFunc(r.files, func(f blobFile) bool { return !slices.Contains(suffixes, f.suffix) })
}

// reconcile makes a blob's record agree with its files. The suffixes that a scan
// saw may be stale by now, so each is looked at again.
func (b *batch) reconcile(h Hash, seen []suffix) error {
	old, err := b.record(h)
	if err != nil {
		return err
	}
	r := record{hash: h}
	var known []blobFile
	if old != nil {
		r, known = *old, old.files
		r.files = nil
	}
	for _, f := range known {
		if found, _ := b.statFile(h, f.suffix); found != nil {
			r.files = append(r.files, f)
		}
	}
	for _, suffix := range slices.Sorted(slices.Values(seen)) {
		if slices.ContainsFunc(known, func(f blobFile) bool { return f.suffix == suffix }) {
			continue
		}
		if found, modified := b.statFile(h, suffix); found != nil {
			b.adopt(&r, *found, modified)
		}
	}
	switch {
	case slices.Equal(r.files, known):
	case len(r.files) == 0:
		b.save(old, nil)
	default:
		r.verified = r.verified && r.files[0] == known[0]
		b.save(old, &r)
	}
	return nil
}

// statFile returns nil for a name that holds no blob file. One that cannot be
// looked at counts as there, since a passing fault must not cost a blob its claims.
func (b *batch) statFile(h Hash, s suffix) (*blobFile, time.Time) {
	path := blobPath(h, s)
	stat, err := b.store.root.Lstat(path)
	switch {
	case isNotExist(err):
		return nil, time.Time{}
	case err != nil:
		b.store.logFailure(err, "cannot look at a blob's file")
		return &blobFile{suffix: s}, b.now
	case !stat.Mode().IsRegular() || b.has(rejectKey(path, stat)):
		return nil, time.Time{}
	}
	return &blobFile{suffix: s, size: stat.Size()}, stat.ModTime()
}

// adopt adds a file that the index did not know. Whoever put it there has an
// anonymous claim for as long as its name says, unless the claims already cover that.
func (b *batch) adopt(r *record, f blobFile, modified time.Time) {
	stored := b.now.UnixNano()
	if modified.Before(b.now.Add(maxMtimeAhead)) {
		stored = 0
		if modified.Unix() > 0 {
			stored = modified.UnixNano()
		}
	}
	r.stored = max(r.stored, stored)
	b.store.lastTimestamp = max(b.store.lastTimestamp, stored)
	r.files = append(r.files, f)
	if expiry := f.suffix.expiry(); r.isCopy() || laterExpiry(expiry, r.lastExpiry()) != r.lastExpiry() {
		r.putClaim(storedClaim{made: stored, expiry: expiry})
	}
}
