package upstream

import (
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache"
)

const (
	failureTTL = time.Minute
	penaltyTTL = time.Hour

	maxCachedFailures = 1 << 16
	maxPenalties      = 1 << 14
)

// doubt is how far a source is distrusted for one blob.
type penalty int

const (
	noPenalty penalty = iota
	// unreliable sources are asked last.
	penaltyAskLast
	// suspect ones also have their bytes verified before any is sent.
	penaltyVerifyFirst
)

type expiring[V any] struct {
	value   V
	expires time.Time
}

// memory is what sources lately did with single blobs.
type negativeCache struct {
	now func() time.Time
	// verdicts are answers that need not be asked for again, by a source's address.
	failures *boundedMap[expiring[error]]
	// doubts are about a blob and either a source's base or a plan's key.
	penalties *boundedMap[expiring[penalty]]
}

func newNegativeCache(now func() time.Time) *negativeCache {
	return &negativeCache{now, newBoundedMap[expiring[error]](maxCachedFailures), newBoundedMap[expiring[penalty]](maxPenalties)}
}

func getUnexpired[V any](m *boundedMap[expiring[V]], key string, now time.Time) (none V) {
	if entry, ok := m.get(key); ok && now.Before(entry.expires) {
		return entry.value
	}
	return none
}

func (c *negativeCache) failureOf(from source) error {
	if from.skipNegativeCache {
		return nil
	}
	return getUnexpired(c.failures, from.requestKey(), c.now())
}

func (c *negativeCache) addFailure(from source, failure error) {
	if !from.skipNegativeCache {
		c.failures.set(from.requestKey(), expiring[error]{failure, c.now().Add(failureTTL)})
	}
}

func (c *negativeCache) penaltyOf(h cache.Hash, subject string) penalty {
	return getUnexpired(c.penalties, string(h[:])+subject, c.now())
}

func (c *negativeCache) penalize(h cache.Hash, subject string, level penalty) {
	c.penalties.set(string(h[:])+subject, expiring[penalty]{max(level, c.penaltyOf(h, subject)), c.now().Add(penaltyTTL)})
}

// blame notes that bytes were wrong, given the source of each answer that they were put together from.
func (f *Fetcher) recordBadBytes(p *plan, usedSources []source, failure error) {
	if isMixed(usedSources) {
		// Any of them may be honest, and a stranger's hint must not bring an honest
		// source into doubt with others. So only those who ask the same set take care.
		f.negativeCache.penalize(p.hash, p.key(), penaltyVerifyFirst)
		return
	}
	first := usedSources[0]
	// A cache that broke off its own wrong bytes has the right ones when it is asked for the rest.
	if len(usedSources) == 1 {
		f.negativeCache.addFailure(first, failure)
	}
	f.negativeCache.penalize(p.hash, first.base, penaltyVerifyFirst)
	f.recordFailure(first, failure)
}

func isMixed(usedSources []source) bool {
	return slices.ContainsFunc(usedSources, func(from source) bool { return from.base != usedSources[0].base })
}
