package cache

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

// errIndexReplaced means that the index was found damaged and replaced during a call, which
// can be tried again.
var errIndexReplaced = fmt.Errorf("%w, because its index was damaged", ErrIndexing)

// errIndexOutdated means that the index lacks changes which the record log has, as one from a backup does.
var errIndexOutdated = errors.New("the index is older than the record log")

const indexName = "index.db"

func (s *Store) indexPath() string { return s.StatePath(indexName) }

// loadIndex opens the record log and the index. It starts an empty index in place of one that is
// damaged, or older than the log.
func (s *Store) loadIndex() (err error) {
	if s.records, err = recordlog.Open(filepath.Join(s.root.Name(), recordlog.Dir)); err != nil {
		return err
	}
	s.skipLoggedCopies = s.options.forSync && !s.root.Exists(disk.StateDir+"/"+indexName)
	if err = s.openIndex(); errors.Is(err, index.ErrDamaged) || errors.Is(err, errIndexOutdated) {
		err = s.resetIndex(err)
	}
	s.unfinished = s.records.Unfinished()
	return err
}

// resetIndex starts an empty index in place of one that cannot be used, for the next scan to fill
// from the record log. It keeps the old file under another name.
func (s *Store) resetIndex(damage error) error {
	s.records.Salvage(s.indexPath(), s.root.Exists)
	aside, err := boltfile.SetAside(s.indexPath(), s.options.Now())
	if err != nil {
		return fmt.Errorf("%w, and cannot be set aside: %w", damage, err)
	}
	s.options.Log.Error().Err(damage).Str("kept_as", aside).Msg("rebuilding the index from the files and the record log")
	return s.openIndex()
}

// openIndex opens the index file, lets the backend add its own tables, and makes it the store's.
func (s *Store) openIndex() error {
	x, err := index.Open(s.indexPath(), s.limits.listed)
	if err != nil {
		return err
	}
	var totals index.Totals
	err = errors.Join(s.backend.prepareIndex(x), x.View(func(t index.Tables) (err error) {
		totals, err = t.Totals()
		return err
	}))
	if isNew := !totals.Complete && totals.Sequence == 0; err == nil && !isNew && totals.Sequence < s.records.Head().Sequence {
		err = errIndexOutdated
	}
	if err != nil {
		return errors.Join(err, x.Close())
	}
	s.records.Append(totals.Sequence, nil) // what the log holds as unfinished may have been committed
	s.lastTotals.Store(&totals)
	s.index.Store(x)
	return nil
}

// readRecordLog returns the record log's records of one shard. A failure is an error only while the
// index is being built, since adopting the files would then cost every owner.
func (s *Store) readRecordLog(shard byte) (recordlog.Records, error) {
	logged, err := s.records.Read(shard)
	if err != nil && !s.lastTotals.Load().Complete {
		return nil, fmt.Errorf("cannot read the record log, which has the blobs' owners: %w", err)
	}
	maps.DeleteFunc(logged, func(_ Hash, r *blob.Record) bool { return s.skipLoggedCopies && r != nil && r.IsCopy() })
	return logged, nil
}

// syncRecordLog makes the record log say what an audited index does.
func (s *Store) syncRecordLog(x *index.Index) (err error) {
	for shard := 0; shard < blob.ShardCount && err == nil; shard++ {
		if s.closing.Err() != nil {
			return blob.ErrClosed
		}
		err = s.records.Rewrite(byte(shard), x.Records)
	}
	if err == nil {
		s.records.MarkComplete()
	}
	return err
}

// compactRecordLog keeps the record log's size bounded, and puts right what it has missed. It waits
// for the index to be verified, since a half-built one must not replace the log.
func (s *Store) compactRecordLog() {
	if x := s.index.Load(); x.Verified.Load() {
		err := s.records.Compact(x.Records)
		if err == nil && !s.records.Head().Complete {
			err = s.syncRecordLog(x)
		}
		s.logRecordLogFailure(err)
	}
}

// logRecordLogFailure logs a failure to write the record log, unless the disk is full.
func (s *Store) logRecordLogFailure(err error) {
	if !errors.Is(disk.WrapDiskFull(err), ErrNoSpace) && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		s.logFailure(err, "cannot write the record log")
	}
}

// withIndex calls use with the open index. If that finds real damage, it replaces the index
// and returns errIndexReplaced, since what the caller had learnt from the old one no longer
// holds.
func (s *Store) withIndex(use func(*index.Index) error) error {
	x := s.index.Load()
	err := use(x)
	if !errors.Is(err, index.ErrDamaged) && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		return err
	}
	return cmp.Or(s.replaceIndex(x, err), errIndexReplaced)
}

// retryAfterRebuild calls read, and calls it once more if the index was replaced during the
// first call.
func retryAfterRebuild(read func() error) error {
	if err := read(); !errors.Is(err, errIndexReplaced) {
		return err
	}
	return read()
}

// view calls read in a read transaction, without waiting for the index to be ready.
func (s *Store) view(read func(index.Tables) error) error {
	return s.withIndex(func(x *index.Index) error { return x.View(read) })
}

// replaceIndex audits an index that has shown a symptom of damage, and starts a new one if
// the audit confirms it or the index cannot be written. If the audit finds nothing, it
// returns an error. It does nothing if another caller has replaced the index already.
func (s *Store) replaceIndex(suspect *index.Index, symptom error) error {
	s.rebuildMu.Lock()
	defer s.rebuildMu.Unlock()
	switch {
	case s.closing.Err() != nil:
		return blob.ErrClosed
	case s.index.Load() != suspect:
		return nil
	}
	// A panic may be our own bug, which must not cost a rebuild.
	damage := symptom
	if !errors.Is(symptom, boltfile.ErrUnwritable) {
		damage = suspect.View(index.Tables.AuditWithCatalog)
	}
	if damage == nil {
		return fmt.Errorf("%s, yet it reads well; if this goes on, stop Drupe and move %s away", symptom.Error(), s.indexPath())
	}
	_ = suspect.Close()
	if err := s.resetIndex(damage); err != nil {
		return err
	}
	suspect.MarkReady()
	s.requestScan()
	return nil
}
