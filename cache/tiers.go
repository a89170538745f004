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
	// readsToPromote keeps the long tail out of memory, since loading it would cost more than it saves.
	readsToPromote = 8

	minOpenFiles, maxOpenFiles = 16, 16384
	// idleFileTimeout frees the descriptor, and the disk space of a file that someone else has removed.
	idleFileTimeout = 30 * time.Second
)

// tiers keeps the blobs that are read most. A blob's second read keeps its file open, so a
// scan keeps none, and further reads bring a small one into memory.
//
// A reader takes a shard's version before it looks in the index, and what it found is
// admitted only if the version still stands. So no tier has what the index no longer says.
type tiers struct {
	hot, open *otter.Cache[Hash, *Loan]
	// largestHot is negative if no blob fits.
	largestHot int64
	// seen has a few bytes of the hashes that were lately read from neither tier.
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

// KeepOpen says how many descriptors can be spared for blobs that are borrowed often, and
// closes any excess. The store may use 16 whatever is said, and never more than 16,384.
func (s *Store) KeepOpen(files int) {
	if most := uint64(min(max(files, minOpenFiles), maxOpenFiles)); most != s.tiers.open.GetMaximum() {
		s.tiers.open.SetMaximum(most)
	}
}

// find returns a loan that is held for the caller, or nil.
func (t *tiers) find(h Hash) *Loan {
	if loan, ok := t.hot.GetIfPresent(h); ok {
		return loan
	}
	if loan, ok := t.open.GetIfPresent(h); ok && loan.acquire() {
		return loan
	}
	return nil
}

func (t *tiers) version(h Hash) uint64 { return t.versions[h[0]].Load() }

// maybeKeepOpen is given a blob that no tier had.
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

// maybePromote is given a blob that a tier had. Its file stays open, in case the hot tier does not keep it.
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

func (t *tiers) drop(h Hash) {
	t.hot.Invalidate(h)
	t.open.Invalidate(h)
}

// beginChange takes a blob out of the tiers, and keeps its shard out until endChanges.
func (t *tiers) beginChange(h Hash) {
	t.insertMu.Lock()
	defer t.insertMu.Unlock()
	t.versions[h[0]].Or(1)
	t.drop(h)
}

// endChanges is called once readers see the index as a batch has left it.
func (t *tiers) endChanges() {
	for shard := range t.versions {
		if version := &t.versions[shard]; version.Load()%2 == 1 {
			version.Add(1)
		}
	}
}

// close is for a store that makes no more changes.
func (t *tiers) close() {
	for shard := range blob.ShardCount {
		t.beginChange(Hash{byte(shard)})
	}
	t.open.InvalidateAll()
	t.hot.InvalidateAll()
}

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
