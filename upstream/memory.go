package upstream

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drupe-cache/drupe/cache"
)

const (
	verdictLife = time.Minute
	doubtLife   = time.Hour

	maxVerdicts = 1 << 16
	maxDoubts   = 1 << 14
)

// table is a bounded map. It hashes its keys, so that their length costs nothing.
type table[V any] struct {
	entries *otter.Cache[[sha256.Size]byte, V]
}

func newTable[V any](size int) *table[V] {
	return &table[V]{otter.Must(&otter.Options[[sha256.Size]byte, V]{
		MaximumSize: size,
		Executor:    func(upkeep func()) { upkeep() }, // so that it starts no goroutine
	})}
}

func (t *table[V]) get(key string) (V, bool) {
	return t.entries.GetIfPresent(sha256.Sum256([]byte(key)))
}

func (t *table[V]) set(key string, value V) { t.entries.Set(sha256.Sum256([]byte(key)), value) }

// getOrSet returns the value that the key has afterwards.
func (t *table[V]) getOrSet(key string, value V) V {
	held, _ := t.entries.SetIfAbsent(sha256.Sum256([]byte(key)), value)
	return held
}

// doubt is how far a source is distrusted for one blob.
type doubt int

const (
	undoubted doubt = iota
	// unreliable sources are asked last.
	unreliable
	// suspect ones also have their bytes verified before any is sent.
	suspect
)

type remembered[V any] struct {
	value V
	until time.Time
}

// memory is what sources lately did with single blobs.
type memory struct {
	now func() time.Time
	// verdicts are answers that need not be asked for again, by a source's address.
	verdicts *table[remembered[error]]
	// doubts are about a blob and either a source's base or a plan's key.
	doubts *table[remembered[doubt]]
}

func newMemory(now func() time.Time) *memory {
	return &memory{now, newTable[remembered[error]](maxVerdicts), newTable[remembered[doubt]](maxDoubts)}
}

func recall[V any](t *table[remembered[V]], key string, now time.Time) (none V) {
	if entry, ok := t.get(key); ok && now.Before(entry.until) {
		return entry.value
	}
	return none
}

func (m *memory) verdictOn(from source) error {
	if from.afresh {
		return nil
	}
	return recall(m.verdicts, from.address(), m.now())
}

func (m *memory) noteVerdict(from source, verdict error) {
	if !from.afresh {
		m.verdicts.set(from.address(), remembered[error]{verdict, m.now().Add(verdictLife)})
	}
}

func (m *memory) doubtOf(h cache.Hash, subject string) doubt {
	return recall(m.doubts, string(h[:])+subject, m.now())
}

func (m *memory) noteDoubt(h cache.Hash, subject string, level doubt) {
	m.doubts.set(string(h[:])+subject, remembered[doubt]{max(level, m.doubtOf(h, subject)), m.now().Add(doubtLife)})
}

// blame notes that bytes were wrong, given the source of each answer that they were put together from.
func (f *Fetcher) blame(p *plan, answers []source, verdict error) {
	if isMixed(answers) {
		// Any of them may be honest, and a stranger's hint must not bring an honest
		// source into doubt with others. So only those who ask the same set take care.
		f.memory.noteDoubt(p.hash, p.key(), suspect)
		return
	}
	first := answers[0]
	// A cache that broke off its own wrong bytes has the right ones when it is asked for the rest.
	if len(answers) == 1 {
		f.memory.noteVerdict(first, verdict)
	}
	f.memory.noteDoubt(p.hash, first.base, suspect)
	f.noteFailure(first, verdict)
}

func isMixed(answers []source) bool {
	return slices.ContainsFunc(answers, func(from source) bool { return from.base != answers[0].base })
}
