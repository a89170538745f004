package cache

import (
	"cmp"
	"errors"
	"fmt"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/drupe-cache/drupe/internal/boltfile"
)

var errIndexReplaced = fmt.Errorf("%w, because its index was damaged", ErrIndexing)

func (s *Store) indexPath() string { return s.StatePath("index.db") }

// loadIndex opens the index, or starts an empty one in place of a damaged one.
func (s *Store) loadIndex() error {
	x, err := s.openIndex()
	if errors.Is(err, errIndexDamaged) {
		return s.resetIndex(err)
	}
	if err == nil {
		s.index.Store(x)
	}
	return err
}

// resetIndex keeps the damaged file, as it may be the only record of who owns what.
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

// openIndex adds a catalog only for a store with a bucket.
func (s *Store) openIndex() (*indexFile, error) {
	x, err := openIndex(s.indexPath())
	if err != nil || s.remote == nil {
		return x, err
	}
	if err := x.db.Write(createCatalog); err != nil {
		return nil, errors.Join(err, x.close())
	}
	return x, nil
}

// withIndex runs use. If that meets real damage it replaces the index and returns
// errIndexReplaced, since what the caller had learnt from the old one no longer holds.
func (s *Store) withIndex(use func(*indexFile) error) error {
	x := s.index.Load()
	err := use(x)
	if !errors.Is(err, errIndexDamaged) && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		return err
	}
	return cmp.Or(s.replaceIndex(x, err), errIndexReplaced)
}

// retryAfterRebuild repeats a read that the replacement of the index cut short.
func retryAfterRebuild(read func() error) error {
	if err := read(); !errors.Is(err, errIndexReplaced) {
		return err
	}
	return read()
}

func (s *Store) view(read func(tables) error) error {
	return s.withIndex(func(x *indexFile) error { return x.view(read) })
}

// replaceIndex replaces the suspect index, unless another caller already has.
func (s *Store) replaceIndex(suspect *indexFile, symptom error) error {
	s.rebuildMu.Lock()
	defer s.rebuildMu.Unlock()
	switch {
	case s.closing.Err() != nil:
		return errClosed
	case s.index.Load() != suspect:
		return nil
	}
	// A panic may be our own bug, which must not cost everyone their claims.
	damage := symptom
	if !errors.Is(symptom, boltfile.ErrUnwritable) {
		damage = suspect.view(tables.auditWithCatalog)
	}
	if damage == nil {
		return fmt.Errorf("%s, yet it reads well; if this goes on, stop Drupe and move %s away", symptom.Error(), s.indexPath())
	}
	_ = suspect.close()
	if err := s.resetIndex(damage); err != nil {
		return err
	}
	suspect.markReady()
	s.requestScan()
	return nil
}
