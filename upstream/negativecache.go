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

// penalty is how far a source, or a whole plan, is distrusted for one blob.
type penalty int

const (
	noPenalty penalty = iota
	// penaltyAskLast puts a source after the others. It is for one whose download failed
	// while clients were reading.
	penaltyAskLast
	// penaltyVerifyFirst also has the bytes verified before any is sent. It follows wrong
	// bytes, or too many.
	penaltyVerifyFirst
)

// expiring is a value that counts only until it expires.
type expiring[V any] struct {
	value   V
	expires time.Time
}

// negativeCache remembers how sources recently failed with single blobs. For how a source
// does with all blobs, see health.
type negativeCache struct {
	now func() time.Time
	// failures holds, by a source's requestKey, the error to return instead of asking
	// again: the blob was absent, too large or wrong.
	failures *boundedMap[expiring[error]]
	// penalties is keyed by a blob's hash followed by either a source's base or a plan's
	// key.
	penalties *boundedMap[expiring[penalty]]
}

func newNegativeCache(now func() time.Time) *negativeCache {
	return &negativeCache{now, newBoundedMap[expiring[error]](maxCachedFailures), newBoundedMap[expiring[penalty]](maxPenalties)}
}

// getUnexpired returns the value for a key, or the zero value if there is none or it has
// expired.
func getUnexpired[V any](m *boundedMap[expiring[V]], key string, now time.Time) (none V) {
	if entry, ok := m.get(key); ok && now.Before(entry.expires) {
		return entry.value
	}
	return none
}

// failureOf returns the cached failure of the same request to a source, or nil if the
// source should be asked.
func (c *negativeCache) failureOf(from source) error {
	if from.skipNegativeCache {
		return nil
	}
	return getUnexpired(c.failures, from.requestKey(), c.now())
}

// addFailure caches a source's failure for failureTTL, unless the source skips the
// negative cache.
func (c *negativeCache) addFailure(from source, failure error) {
	if !from.skipNegativeCache {
		c.failures.set(from.requestKey(), expiring[error]{failure, c.now().Add(failureTTL)})
	}
}

// penaltyOf returns the penalty for a blob that is in force against subject, which is a
// source's base or a plan's key.
func (c *negativeCache) penaltyOf(h cache.Hash, subject string) penalty {
	return getUnexpired(c.penalties, string(h[:])+subject, c.now())
}

// penalize raises the penalty for a blob against subject to at least level, and makes it
// last for penaltyTTL from now. subject is a source's base or a plan's key.
func (c *negativeCache) penalize(h cache.Hash, subject string, level penalty) {
	c.penalties.set(string(h[:])+subject, expiring[penalty]{max(level, c.penaltyOf(h, subject)), c.now().Add(penaltyTTL)})
}

// recordBadBytes records that a blob's bytes were wrong or too many. usedSources has the
// source of each response that the bytes came from. If that is one server, the server is
// penalized. If there are several, the plan is.
func (f *Fetcher) recordBadBytes(p *plan, usedSources []source, failure error) {
	if isMixed(usedSources) {
		// Any of them may be honest, and a stranger's hint must not get an honest source
		// penalized for other clients. So only requests with the same plan verify first.
		f.negativeCache.penalize(p.hash, p.key(), penaltyVerifyFirst)
		return
	}
	first := usedSources[0]
	// Cache the failure only if one response had all the bytes. An upstream cache that
	// cut off its own wrong bytes has the right ones by the time it is asked for the rest.
	if len(usedSources) == 1 {
		f.negativeCache.addFailure(first, failure)
	}
	f.negativeCache.penalize(p.hash, first.base, penaltyVerifyFirst)
	f.recordFailure(first, failure)
}

// isMixed reports whether the sources include more than one server.
func isMixed(usedSources []source) bool {
	return slices.ContainsFunc(usedSources, func(from source) bool { return from.base != usedSources[0].base })
}
