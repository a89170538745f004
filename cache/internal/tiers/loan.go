package tiers

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/sieve"
)

const (
	// HotRecheckInterval is how long a blob is served from memory without checking whether
	// another program has removed its file.
	HotRecheckInterval = time.Second
	// PathRecheckInterval is how long an open file is served without checking that its path
	// still leads to it. An fstat shows changes to the file, but not a folder that was moved.
	PathRecheckInterval = 10 * time.Second
)

// Loan is a blob that is ready to be sent, from memory or from an open file. Many readers
// may use it at once, and none may change it. It stays readable whatever becomes of the
// blob, until Return. Package cache exports it.
type Loan struct {
	blob.Info
	// Bytes has the blob if File is nil.
	Bytes []byte
	// File may be read only at given offsets, and must not be closed.
	File *os.File

	sieve *sieve.Sieve
	// refs counts File's readers and its tier. The last of them closes it.
	refs atomic.Int32

	// path is the file's, within the storage folder, and stat its state when it was opened.
	// checked is when the two last agreed, in Unix nanoseconds.
	path    string
	stat    fs.FileInfo
	checked atomic.Int64
	// reads counts the reads from the tier of open files.
	reads atomic.Uint32
}

// Visit records that a client wanted the blob's bytes, so that the sieve, if there is one, keeps
// the blob longer.
func (l *Loan) Visit() {
	if l.sieve != nil {
		l.sieve.Visit(l.Hash)
	}
}

// Return gives the loan back, and closes its file if no one else is using it. It must be
// called once for each loan.
func (l *Loan) Return() {
	if l.File != nil && l.refs.Add(-1) == 0 {
		_ = l.File.Close()
	}
}

// acquire adds a reference to the loan's file. It returns false if the file has been closed
// already.
func (l *Loan) acquire() bool {
	for {
		if n := l.refs.Load(); n == 0 || l.refs.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
}

// sinceChecked returns how long ago the loan's path was last checked.
func (l *Loan) sinceChecked(now time.Time) time.Duration {
	return time.Duration(now.UnixNano() - l.checked.Load()).Abs()
}

// isFresh reports whether a loan from a tier may still be served: the blob has not expired,
// and no other program has touched its file. Bytes in memory stay right, so they are
// checked seldom. An open file is checked each time, since one that was cut short would
// spoil the answer.
func (t *Tiers) isFresh(l *Loan, now time.Time) bool {
	switch {
	case !l.Ends.IsZero() && !now.Before(l.Ends):
		return false
	case l.File == nil && l.sinceChecked(now) < HotRecheckInterval:
		return true
	case l.File != nil && disk.HasChangeTime && l.sinceChecked(now) < PathRecheckInterval:
		return l.isUnchanged(l.File.Stat())
	case !l.isUnchanged(os.Lstat(filepath.Join(t.dir, l.path))):
		return false
	}
	l.checked.Store(now.UnixNano())
	return true
}

// isUnchanged reports whether the result of a stat shows the loan's own file, with the same
// size and change time.
func (l *Loan) isUnchanged(stat fs.FileInfo, err error) bool {
	return err == nil && os.SameFile(stat, l.stat) && stat.Size() == l.Size && disk.ChangeTime(stat).Equal(disk.ChangeTime(l.stat))
}

// loadIntoMemory reads the loan's file, and returns a new loan of the same blob that holds
// the bytes.
func (l *Loan) loadIntoMemory() (*Loan, error) {
	copied := &Loan{Info: l.Info, sieve: l.sieve, path: l.path, stat: l.stat}
	copied.checked.Store(l.checked.Load())
	copied.Bytes = slices.Grow(copied.Bytes, int(l.Size))[:l.Size] // unlike with make, cap is what was really allocated
	_, err := l.File.ReadAt(copied.Bytes, 0)
	return copied, err
}
