package upstream

import (
	"context"
	"slices"
)

// step is a source to ask or, if it has lookUp, an author whose servers are to be found.
type candidate struct {
	from   source
	lookUp func(context.Context) []source
}

// lineup is the steps that one race has yet to take.
type candidates struct {
	pending []candidate
	// known are the sources that it has or had, or must not have.
	seen    []source
	askLast func(source) bool
	// barred may be nil.
	excluded func(source) bool
}

// lineUp puts a plan in order: its sources, its authors, and last the sources that have been failing.
func (f *Fetcher) candidatesFor(p *plan) *candidates { return f.candidatesExcept(p, nil) }

// lineUpFallbacks leaves out known liars, since a fallback's bytes cannot be verified first.
func (f *Fetcher) fallbackCandidates(p *plan) *candidates {
	return f.candidatesExcept(p, func(from source) bool { return f.negativeCache.penaltyOf(p.hash, from.base) == penaltyVerifyFirst })
}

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

func singleCandidate(from source) *candidates {
	return &candidates{pending: []candidate{{from: from}}, seen: []source{from}}
}

// insert has the sources that are new to it asked next, or last if they are troubled.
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

func (c *candidates) putFirst(from source) {
	c.remove(from)
	c.pending = slices.Insert(c.pending, 0, candidate{from: from})
}

func (c *candidates) putLast(from source) {
	c.remove(from)
	c.pending = append(c.pending, candidate{from: from})
}

func (c *candidates) remove(from source) {
	c.pending = slices.DeleteFunc(c.pending, func(other candidate) bool { return other.from.base == from.base })
	if !hasBase(c.seen, from.base) {
		c.seen = append(c.seen, from)
	}
}
