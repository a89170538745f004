package upstream

import (
	"context"
	"slices"
)

// candidate is one entry in a race: a source to ask or, if lookUp is set, an author whose
// servers are still to be looked up.
type candidate struct {
	from   source
	lookUp func(context.Context) []source
}

// candidates is the ordered queue of sources and authors that one race has yet to try.
type candidates struct {
	pending []candidate
	// seen has the sources that are or were queued, so that no server is queued twice.
	seen []source
	// askLast reports whether a source belongs at the end of the queue.
	askLast func(source) bool
	// excluded reports whether insert must skip a source. It may be nil.
	excluded func(source) bool
}

// candidatesFor puts a plan in the order in which to try it: its sources, its authors, and
// last the sources that are failing or have a penalty for this blob.
func (f *Fetcher) candidatesFor(p *plan) *candidates { return f.candidatesExcept(p, nil) }

// fallbackCandidates is candidatesFor without the sources that sent wrong bytes for this
// blob. It is for resuming and seeking, where bytes cannot be verified before they are
// sent.
func (f *Fetcher) fallbackCandidates(p *plan) *candidates {
	return f.candidatesExcept(p, func(from source) bool { return f.negativeCache.penaltyOf(p.hash, from.base) == penaltyVerifyFirst })
}

// candidatesExcept is candidatesFor without the sources for which excluded is true.
// excluded may be nil.
func (f *Fetcher) candidatesExcept(p *plan, excluded func(source) bool) *candidates {
	c := &candidates{excluded: excluded, askLast: func(from source) bool {
		return f.healthOf(from).failing(f.options.Now()) || f.negativeCache.penaltyOf(p.hash, from.base) != noPenalty
	}}
	for _, author := range p.authors {
		c.pending = append(c.pending, candidate{lookUp: func(ctx context.Context) []source { return f.authorSources(ctx, p, author) }})
	}
	c.insert(p.sources)
	return c
}

// singleCandidate returns a queue of just one source.
func singleCandidate(from source) *candidates {
	return &candidates{pending: []candidate{{from: from}}, seen: []source{from}}
}

// insert queues sources at the front, or at the end if askLast says so. It skips those
// that are seen or excluded, and any beyond MaxSources in all.
func (c *candidates) insert(sources []source) {
	var next []candidate
	for _, from := range sources {
		if len(c.seen) >= MaxSources || hasBase(c.seen, from.base) || c.excluded != nil && c.excluded(from) {
			continue
		}
		if c.seen = append(c.seen, from); c.askLast(from) {
			c.pending = append(c.pending, candidate{from: from})
		} else {
			next = append(next, candidate{from: from})
		}
	}
	c.pending = append(next, c.pending...)
}

// putFirst moves or adds a source to the front of the queue, even an excluded one.
func (c *candidates) putFirst(from source) {
	c.remove(from)
	c.pending = slices.Insert(c.pending, 0, candidate{from: from})
}

// putLast moves or adds a source to the end of the queue, even an excluded one.
func (c *candidates) putLast(from source) {
	c.remove(from)
	c.pending = append(c.pending, candidate{from: from})
}

// remove takes a source out of the queue, and marks it as seen so that insert does not add
// it again.
func (c *candidates) remove(from source) {
	c.pending = slices.DeleteFunc(c.pending, func(other candidate) bool { return other.from.base == from.base })
	if !hasBase(c.seen, from.base) {
		c.seen = append(c.seen, from)
	}
}
