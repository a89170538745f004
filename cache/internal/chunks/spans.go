package chunks

import (
	"slices"
	"sort"
)

// Span is a range of a blob's bytes, from Start up to but not including End. Package cache
// exports it.
type Span struct {
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

// spans is a set of byte ranges. They are in order, and neither overlap nor touch. No
// method changes them in place.
type spans []Span

// touching returns the bounds of the slice ss[from:to] whose spans overlap or touch s.
func (ss spans) touching(s Span) (from, to int) {
	return sort.Search(len(ss), func(i int) bool { return ss[i].End >= s.Start }),
		sort.Search(len(ss), func(i int) bool { return ss[i].Start > s.End })
}

// with returns the union of the spans and s.
func (ss spans) with(s Span) spans {
	if s.Start >= s.End {
		return ss
	}
	from, to := ss.touching(s)
	if from < to {
		s = Span{Start: min(s.Start, ss[from].Start), End: max(s.End, ss[to-1].End)}
	}
	return slices.Concat(ss[:from], spans{s}, ss[to:])
}

// gapsIn returns the parts of s that the spans lack.
func (ss spans) gapsIn(s Span) (gaps spans) {
	from, to := ss.touching(s)
	for _, held := range ss[from:to] {
		if held.Start > s.Start {
			gaps = append(gaps, Span{Start: s.Start, End: held.Start})
		}
		s.Start = held.End
	}
	if s.Start < s.End {
		gaps = append(gaps, s)
	}
	return gaps
}

// size returns how many bytes the spans cover.
func (ss spans) size() (bytes int64) {
	for _, s := range ss {
		bytes += s.End - s.Start
	}
	return bytes
}

// contiguousBytes returns how many bytes the spans cover from offset 0 with no gap.
func (ss spans) contiguousBytes() int64 {
	if len(ss) == 0 || ss[0].Start > 0 {
		return 0
	}
	return ss[0].End
}
