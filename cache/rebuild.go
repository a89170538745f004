package cache

import (
	"cmp"
	"errors"
	"fmt"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

// errIndexReplaced means that the index was found damaged and replaced during a call, which
// can be tried again.
var errIndexReplaced = fmt.Errorf("%w, because its index was damaged", ErrIndexing)

func (s *Store) indexPath() string { return s.StatePath("index.db") }

// loadIndex opens the index, or starts an empty one in place of a damaged one.
func (s *Store) loadIndex() error {
	x, err := s.openIndex()
	if errors.Is(err, index.ErrDamaged) {
		return s.resetIndex(err)
	}
	if err == nil {
		s.index.Store(x)
	}
	return err
}

// resetIndex starts an empty index in place of a damaged one. It keeps the damaged file
// under another name, since that may be the only record of who owns what.
func (s *Store) resetIndex(damage error) error {
	aside, err := boltfile.SetAside(s.indexPath(), s.options.Now())
	if err != nil {
		return fmt.Errorf("%w, and cannot be set aside: %w", damage, err)
	}
	s.options.Log.Error().Err(damage).Str("kept_as", aside).
		Msg("rebuilding the index from the files; blobs are kept, but who uploaded them is forgotten")
	x, err := s.openIndex()
	if err != nil {
		return err
	}
	s.index.Store(x)
	return nil
}

// openIndex opens the index file, and lets the backend add its own tables.
func (s *Store) openIndex() (*index.Index, error) {
	x, err := index.Open(s.indexPath(), s.limits.listed)
	if err != nil {
		return nil, err
	}
	if err := s.backend.prepareIndex(x); err != nil {
		return nil, errors.Join(err, x.Close())
	}
	return x, nil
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
	// A panic may be our own bug, which must not cost everyone their claims.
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
