package upstream

import (
	"context"
	"slices"
)

// step is a source to ask or, if it has lookUp, an author whose servers are to be found.
type step struct {
	from   source
	lookUp func(context.Context) []source
}

// lineup is the steps that one race has yet to take.
type lineup struct {
	steps []step
	// known are the sources that it has or had, or must not have.
	known    []source
	troubled func(source) bool
	// barred may be nil.
	barred func(source) bool
}

// lineUp puts a plan in order: its sources, its authors, and last the sources that have been failing.
func (f *Fetcher) lineUp(p *plan) *lineup { return f.lineUpExcept(p, nil) }

// lineUpFallbacks leaves out known liars, since a fallback's bytes cannot be verified first.
func (f *Fetcher) lineUpFallbacks(p *plan) *lineup {
	return f.lineUpExcept(p, func(from source) bool { return f.memory.doubtOf(p.hash, from.base) == suspect })
}

func (f *Fetcher) lineUpExcept(p *plan, barred func(source) bool) *lineup {
	l := &lineup{barred: barred, troubled: func(from source) bool {
		return f.healthOf(from).failing(f.options.Now()) || f.memory.doubtOf(p.hash, from.base) != undoubted
	}}
	for _, author := range p.authors {
		l.steps = append(l.steps, step{lookUp: func(ctx context.Context) []source { return f.serversOf(ctx, p, author) }})
	}
	l.insert(p.sources)
	return l
}

func lineupOf(from source) *lineup {
	return &lineup{steps: []step{{from: from}}, known: []source{from}}
}

// insert has the sources that are new to it asked next, or last if they are troubled.
func (l *lineup) insert(sources []source) {
	var next []step
	for _, from := range sources {
		if len(l.known) >= MaxSources || hasBase(l.known, from.base) || l.barred != nil && l.barred(from) {
			continue
		}
		if l.known = append(l.known, from); l.troubled(from) {
			l.steps = append(l.steps, step{from: from})
		} else {
			next = append(next, step{from: from})
		}
	}
	l.steps = append(next, l.steps...)
}

func (l *lineup) putFirst(from source) {
	l.leaveOut(from)
	l.steps = slices.Insert(l.steps, 0, step{from: from})
}

func (l *lineup) putLast(from source) {
	l.leaveOut(from)
	l.steps = append(l.steps, step{from: from})
}

func (l *lineup) leaveOut(from source) {
	l.steps = slices.DeleteFunc(l.steps, func(s step) bool { return s.from.base == from.base })
	if !hasBase(l.known, from.base) {
		l.known = append(l.known, from)
	}
}
