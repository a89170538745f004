package cache

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/sieve"
)

const (
	// hotRecheckInterval is how long bytes in memory are lent with no look at whether someone else has removed their file.
	hotRecheckInterval = time.Second
	// pathRecheckInterval is for an open file, which shows all that is done to it but not to its folder.
	pathRecheckInterval = 10 * time.Second
)

// Loan is a blob that is ready to be sent, and may be shared by many readers. None
// of them may change it. It stays readable whatever becomes of the blob, until Return.
type Loan struct {
	Info
	// Bytes has the blob if File is nil.
	Bytes []byte
	// File may be read only at given offsets, and not closed.
	File *os.File

	sieve *sieve.Sieve
	// refs counts File's readers and its tier. The last of them closes it.
	refs atomic.Int32

	// The file at path, within the storage folder, was as in stat when it was opened, and again when checked.
	path    string
	stat    fs.FileInfo
	checked atomic.Int64
	reads   atomic.Uint32
}

// Visit notes that a client wanted the blob's bytes, for Options.Sieve.
func (l *Loan) Visit() {
	if l.sieve != nil {
		l.sieve.Visit(l.Hash)
	}
}

// Return must be called once for each Borrow.
func (l *Loan) Return() {
	if l.File != nil && l.refs.Add(-1) == 0 {
		_ = l.File.Close()
	}
}

// acquire fails for a file that has been closed.
func (l *Loan) acquire() bool {
	for {
		if n := l.refs.Load(); n == 0 || l.refs.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
}

func (l *Loan) sinceChecked(now time.Time) time.Duration {
	return time.Duration(now.UnixNano() - l.checked.Load()).Abs()
}

// isFresh reports whether a blob has not ended, and no one else has touched its file. Bytes
// in memory stay right, but a file that was cut short would spoil an answer, so that is looked at each time.
func (s *Store) isFresh(l *Loan, now time.Time) bool {
	switch {
	case !l.Ends.IsZero() && !now.Before(l.Ends):
		return false
	case l.File == nil && l.sinceChecked(now) < hotRecheckInterval:
		return true
	case l.File != nil && disk.HasChangeTime && l.sinceChecked(now) < pathRecheckInterval:
		return l.isUnchanged(l.File.Stat())
	case !l.isUnchanged(os.Lstat(filepath.Join(s.root.Name(), l.path))):
		return false
	}
	l.checked.Store(now.UnixNano())
	return true
}

func (l *Loan) isUnchanged(stat fs.FileInfo, err error) bool {
	return err == nil && os.SameFile(stat, l.stat) && stat.Size() == l.Size && disk.ChangeTime(stat).Equal(disk.ChangeTime(l.stat))
}

// Borrow is Get for sending a blob to a client. One that is asked for often comes
// from memory or from a file that is kept open, and from memory costs no allocation.
func (s *Store) Borrow(h Hash) (*Loan, error) {
	if s.Blocked(h) {
		return nil, fmt.Errorf("%w: %w", ErrNotFound, ErrBlocked)
	}
	s.throttle.countRead()
	now := s.options.Now()
	if loan := s.tiers.find(h); loan != nil {
		if s.isFresh(loan, now) {
			s.tiers.maybePromote(loan)
			return loan, nil
		}
		loan.Return()
		s.tiers.drop(h)
	}
	version := s.tiers.version(h)
	opened, err := s.Get(h)
	if err != nil {
		return nil, err
	}
	loan := &Loan{Info: opened.Info, File: opened.File, sieve: s.sieve, path: opened.path, stat: opened.stat}
	loan.refs.Store(1)
	loan.checked.Store(now.UnixNano())
	s.tiers.maybeKeepOpen(loan, version)
	return loan, nil
}

// loadIntoMemory returns a loan of the same blob that needs no file.
func (l *Loan) loadIntoMemory() (*Loan, error) {
	copied := &Loan{Info: l.Info, sieve: l.sieve, path: l.path, stat: l.stat}
	copied.checked.Store(l.checked.Load())
	copied.Bytes = slices.Grow(copied.Bytes, int(l.Size))[:l.Size] // unlike make, this shows what was really allocated
	_, err := l.File.ReadAt(copied.Bytes, 0)
	return copied, err
}
