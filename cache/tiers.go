package cache

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

const (
	// maxHotBlob is the size above which sendfile costs less than a copy from memory.
	maxHotBlob = 32 << 10
	// hotOverhead is about what a blob in memory takes beside its bytes.
	hotOverhead = 768
	// readsToPromote is how many reads of an open file bring a small blob into memory. It keeps
	// the long tail out, since loading that would cost more than it saves.
	readsToPromote = 8

	// minOpenFiles and maxOpenFiles bound the size that KeepOpen gives the tier of open files.
	minOpenFiles, maxOpenFiles = 16, 16384
	// idleFileTimeout is how long an unread file stays open. Closing it frees the descriptor,
	// and the disk space of a file that another program has removed.
	idleFileTimeout = 30 * time.Second
)

// tiers caches the blobs that are read most, in two tiers: open files, and bytes in memory
// (the hot tier). A blob's file stays open from its second read, so one pass over many
// blobs keeps none. Further reads bring a small blob into memory.
//
// A reader notes a shard's version before it looks in the index, and what it found is
// cached only if the version is still the same. So no tier has what the index no longer
// says.
type tiers struct {
	hot, open *otter.Cache[Hash, *Loan]
	// largestHot is the largest blob that may go into memory. It is negative if none may.
	largestHot int64
	// seen has a few bytes of each hash that was lately read from neither tier, to recognize a
	// second read.
	seen [maxOpenFiles]atomic.Uint32

	// insertMu guards additions to the tiers against beginChange.
	insertMu sync.Mutex
	// versions are odd while a batch is changing their shard.
	versions [blob.ShardCount]atomic.Uint64
}

func newTiers(hotBytes int64) *tiers {
	inline := func(upkeep func()) { upkeep() } // so that otter starts no goroutine
	return &tiers{
		largestHot: min(maxHotBlob, hotBytes-hotOverhead),
		hot: otter.Must(&otter.Options[Hash, *Loan]{
			MaximumWeight: uint64(max(hotBytes, 1)),
			Weigher:       func(_ Hash, l *Loan) uint32 { return uint32(cap(l.Bytes) + hotOverhead) },
			Executor:      inline,
		}),
		open: otter.Must(&otter.Options[Hash, *Loan]{
			MaximumSize:      minOpenFiles,
			OnAtomicDeletion: func(gone otter.DeletionEvent[Hash, *Loan]) { gone.Value.Return() },
			Executor:         inline,
		}),
	}
}

// KeepOpen sets how many files are kept open for blobs that are borrowed often, and closes
// any excess. The number is raised to 16 or lowered to 16,384 if it is outside those
// bounds.
func (s *Store) KeepOpen(files int) {
	if most := uint64(min(max(files, minOpenFiles), maxOpenFiles)); most != s.tiers.open.GetMaximum() {
		s.tiers.open.SetMaximum(most)
	}
}

// find returns a blob's loan from either tier, or nil. The caller must Return it.
func (t *tiers) find(h Hash) *Loan {
	if loan, ok := t.hot.GetIfPresent(h); ok {
		return loan
	}
	if loan, ok := t.open.GetIfPresent(h); ok && loan.acquire() {
		return loan
	}
	return nil
}

// version returns the version of a blob's shard, for a later call of maybeKeepOpen.
func (t *tiers) version(h Hash) uint64 { return t.versions[h[0]].Load() }

// maybeKeepOpen adds a loan that no tier had to the open files, if this is the blob's
// second recent read and its shard is still at the given version.
func (t *tiers) maybeKeepOpen(l *Loan, version uint64) {
	slot, mark := binary.LittleEndian.Uint32(l.Hash[4:])%maxOpenFiles, binary.LittleEndian.Uint32(l.Hash[8:])
	if t.seen[slot].Swap(mark) != mark {
		return
	}
	t.insertMu.Lock()
	defer t.insertMu.Unlock()
	if version%2 == 0 && version == t.version(l.Hash) && l.acquire() {
		t.open.Set(l.Hash, l)
	}
}

// maybePromote counts a read of a loan that a tier had, and at every readsToPromote reads
// loads a small blob into memory. The file stays open, in case the hot tier does not keep
// the blob.
func (t *tiers) maybePromote(l *Loan) {
	if l.File == nil || l.Size > t.largestHot || l.reads.Add(1)%readsToPromote != 0 {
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
func (t *tiers) drop(h Hash) {
	t.hot.Invalidate(h)
	t.open.Invalidate(h)
}

// beginChange removes a blob from the tiers, and keeps its whole shard from being added
// until endChanges.
func (t *tiers) beginChange(h Hash) {
	t.insertMu.Lock()
	defer t.insertMu.Unlock()
	t.versions[h[0]].Or(1)
	t.drop(h)
}

// endChanges lets the changed shards be cached again. It is called once readers see the
// index as a batch has left it.
func (t *tiers) endChanges() {
	for shard := range t.versions {
		if version := &t.versions[shard]; version.Load()%2 == 1 {
			version.Add(1)
		}
	}
}

// close empties the tiers and keeps anything from being added again. It is called once the
// store makes no more changes.
func (t *tiers) close() {
	for shard := range blob.ShardCount {
		t.beginChange(Hash{byte(shard)})
	}
	t.open.InvalidateAll()
	t.hot.InvalidateAll()
}

// closeIdleFiles is the goroutine that closes the kept files which no one has read for
// about idleFileTimeout.
func (s *Store) closeIdleFiles() {
	ticker := time.NewTicker(min(idleFileTimeout/3, s.options.CleanupInterval))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			now := s.options.Now()
			for h, loan := range s.tiers.open.All() {
				if loan.sinceChecked(now) >= idleFileTimeout {
					s.tiers.open.Invalidate(h)
				}
			}
		case <-s.closing.Done():
			return
		}
	}
}
