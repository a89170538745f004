package cache

import (
	"fmt"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/tiers"
)

// Loan is a blob that is ready to be sent, from memory or from an open file. Many readers may use
// it at once, and none may change it. It stays readable whatever becomes of the blob, until Return.
// Its fields and methods are:
//
//	Info           // embedded
//	Bytes []byte   // has the blob if File is nil
//	File  *os.File // may be read only at given offsets, and must not be closed
//	Visit()        // records that a client wanted the bytes, so that Options.Sieve keeps the blob longer
//	Return()       // must be called once for each Borrow
type Loan = tiers.Loan

// Borrow returns a blob in the folder for sending to a client, or ErrNotFound. The caller
// must Return it. A blob that is asked for often comes from memory, with no allocation, or
// from a file that is kept open.
func (s *Store) Borrow(h Hash) (*Loan, error) {
	if s.Blocked(h) {
		return nil, fmt.Errorf("%w: %w", ErrNotFound, ErrBlocked)
	}
	s.throttle.CountRead()
	now := s.options.Now()
	if loan := s.tiers.Borrow(h, now); loan != nil {
		return loan, nil
	}
	version := s.tiers.Version(h)
	opened, err := s.Get(h)
	if err != nil {
		return nil, err
	}
	return s.tiers.Lend(tiers.Opened{Info: opened.Info, File: opened.File, Path: opened.path, Stat: opened.stat, Version: version}, s.sieve, now), nil
}

// KeepOpen sets how many files are kept open for blobs that are borrowed often, and closes
// any excess. The number is raised to 16 or lowered to 16,384 if it is outside those
// bounds.
func (s *Store) KeepOpen(files int) { s.tiers.KeepOpen(files) }

// closeIdleFiles is the goroutine that closes the kept files which no one reads any more.
func (s *Store) closeIdleFiles() {
	ticker := time.NewTicker(min(tiers.IdleFileTimeout/3, s.options.CleanupInterval))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.tiers.CloseIdle(s.options.Now())
		case <-s.closing.Done():
			return
		}
	}
}
