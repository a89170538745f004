// Package tiers keeps the blobs that are read most ready to be sent: as open files, or as bytes in
// memory. Begin with Tiers (tiers.go), which lends each as a Loan (loan.go).
package tiers

import (
	"encoding/binary"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/sieve"
)

const (
	// MaxHotBlob is the size above which sendfile costs less than a copy from memory.
	MaxHotBlob = 32 << 10
	// hotOverhead is about what a blob in memory takes beside its bytes.
	hotOverhead = 768
	// ReadsToPromote is how many reads of an open file bring a small blob into memory. It keeps
	// the long tail out, since loading that would cost more than it saves.
	ReadsToPromote = 8

	// MinOpenFiles and maxOpenFiles bound the size that KeepOpen gives the tier of open files.
	MinOpenFiles, maxOpenFiles = 16, 16384
	// IdleFileTimeout is how long an unread file stays open. Closing it frees the descriptor,
	// and the disk space of a file that another program has removed.
	IdleFileTimeout = 30 * time.Second
)

// Tiers caches the blobs that are read most, in two tiers: open files, and bytes in memory
// (the hot tier). A blob's file stays open from its second read, so one pass over many
// blobs keeps none. Further reads bring a small blob into memory.
//
// A reader notes a shard's version before it looks in the index, and what it found is
// cached only if the version is still the same. So no tier has what the index no longer
// says.
type Tiers struct {
	// dir is the storage folder.
	dir       string
	hot, open *otter.Cache[blob.Hash, *Loan]
	// largestHot is the largest blob that may go into memory. It is negative if none may.
	largestHot int64
	// seen has a few bytes of each hash that was lately read from neither tier, to recognize a
	// second read.
	seen [maxOpenFiles]atomic.Uint32

	// insertMu guards additions to the tiers against BeginChange.
	insertMu sync.Mutex
	// versions are odd while a batch is changing their shard.
	versions [blob.ShardCount]atomic.Uint64
}

// New returns empty tiers for the storage folder dir, with hotBytes of memory.
func New(dir string, hotBytes int64) *Tiers {
	inline := func(upkeep func()) { upkeep() } // so that otter starts no goroutine
	return &Tiers{
		dir:        dir,
		largestHot: min(MaxHotBlob, hotBytes-hotOverhead),
		hot: otter.Must(&otter.Options[blob.Hash, *Loan]{
			MaximumWeight: uint64(max(hotBytes, 1)),
			Weigher:       func(_ blob.Hash, l *Loan) uint32 { return uint32(cap(l.Bytes) + hotOverhead) },
			Executor:      inline,
		}),
		open: otter.Must(&otter.Options[blob.Hash, *Loan]{
			MaximumSize:      MinOpenFiles,
			OnAtomicDeletion: func(gone otter.DeletionEvent[blob.Hash, *Loan]) { gone.Value.Return() },
			Executor:         inline,
		}),
	}
}

// KeepOpen sets the size of the tier of open files, within its bounds, and closes any excess.
func (t *Tiers) KeepOpen(files int) {
	if most := uint64(min(max(files, MinOpenFiles), maxOpenFiles)); most != t.open.GetMaximum() {
		t.open.SetMaximum(most)
	}
}

// Borrow returns a blob's loan if a tier has one that may still be served, and otherwise nil. The
// caller must Return it.
func (t *Tiers) Borrow(h blob.Hash, now time.Time) *Loan {
	loan := t.find(h)
	if loan != nil && !t.isFresh(loan, now) {
		loan.Return()
		t.drop(h)
		return nil
	} else if loan != nil {
		t.maybePromote(loan)
	}
	return loan
}

// Opened is a blob's file that a reader has just opened, with its path in the storage folder and its
// state. Version is what Tiers.Version returned before the reader looked in the index.
type Opened struct {
	Info    blob.Info
	File    *os.File
	Path    string
	Stat    fs.FileInfo
	Version uint64
}

// Lend makes a loan of a blob that no tier had, and may keep its file open for later readers. The
// caller must Return it. visits may be nil.
func (t *Tiers) Lend(o Opened, visits *sieve.Sieve, now time.Time) *Loan {
	loan := &Loan{Info: o.Info, File: o.File, sieve: visits, path: o.Path, stat: o.Stat}
	loan.refs.Store(1)
	loan.checked.Store(now.UnixNano())
	t.maybeKeepOpen(loan, o.Version)
	return loan
}

// find returns a blob's loan from either tier, fresh or not, or nil. The caller must Return it.
func (t *Tiers) find(h blob.Hash) *Loan {
	if loan, ok := t.hot.GetIfPresent(h); ok {
		return loan
	}
	if loan, ok := t.open.GetIfPresent(h); ok && loan.acquire() {
		return loan
	}
	return nil
}

// Version returns the version of a blob's shard, for a later call of Lend.
func (t *Tiers) Version(h blob.Hash) uint64 { return t.versions[h[0]].Load() }

// maybeKeepOpen adds a loan that no tier had to the open files, if this is the blob's
// second recent read and its shard is still at the given version.
func (t *Tiers) maybeKeepOpen(l *Loan, version uint64) {
	slot, mark := binary.LittleEndian.Uint32(l.Hash[4:])%maxOpenFiles, binary.LittleEndian.Uint32(l.Hash[8:])
	if t.seen[slot].Swap(mark) != mark {
		return
	}
	t.insertMu.Lock()
	defer t.insertMu.Unlock()
	if version%2 == 0 && version == t.Version(l.Hash) && l.acquire() {
		t.open.Set(l.Hash, l)
	}
}

// maybePromote counts a read of a loan that a tier had, and at every ReadsToPromote reads
// loads a small blob into memory. The file stays open, in case the hot tier does not keep
// the blob.
func (t *Tiers) maybePromote(l *Loan) {
	if l.File == nil || l.Size > t.largestHot || l.reads.Add(1)%ReadsToPromote != 0 {
		return
	}
	promoted, err := l.loadIntoMemory()
	t.insertMu.Lock()
	defer t.insertMu.Unlock()
	if current, _ := t.open.GetEntryQuietly(l.Hash); err == nil && current.Value == l {
		t.hot.Set(l.Hash, promoted)
	}
}

// drop removes a blob from both tiers.
func (t *Tiers) drop(h blob.Hash) {
	t.hot.Invalidate(h)
	t.open.Invalidate(h)
}

// BeginChange removes a blob from the tiers, and keeps its whole shard from being added
// until EndChanges.
func (t *Tiers) BeginChange(h blob.Hash) {
	t.insertMu.Lock()
	defer t.insertMu.Unlock()
	t.versions[h[0]].Or(1)
	t.drop(h)
}

// EndChanges lets the changed shards be cached again. It is called once readers see the
// index as a batch has left it.
func (t *Tiers) EndChanges() {
	for shard := range t.versions {
		if version := &t.versions[shard]; version.Load()%2 == 1 {
			version.Add(1)
		}
	}
}

// Close empties the tiers and keeps anything from being added again. It is called once the
// store makes no more changes.
func (t *Tiers) Close() {
	for shard := range blob.ShardCount {
		t.BeginChange(blob.Hash{byte(shard)})
	}
	t.open.InvalidateAll()
	t.hot.InvalidateAll()
}

// CloseIdle closes the kept files which no one has read for about IdleFileTimeout.
func (t *Tiers) CloseIdle(now time.Time) {
	for h, loan := range t.open.All() {
		if loan.sinceChecked(now) >= IdleFileTimeout {
			t.open.Invalidate(h)
		}
	}
}

// Sizes returns what the blobs in memory take, and how many files are kept open.
func (t *Tiers) Sizes() (hotBytes, openFiles int64) {
	return int64(t.hot.WeightedSize()), int64(t.open.EstimatedSize())
}
