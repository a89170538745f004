package client

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// span is the byte range from start up to, but not including, end.
type span struct{ start, end int64 }

func (s span) size() int64 { return s.end - s.start }

// spans is a sorted list of byte ranges that neither overlap nor touch.
type spans []span

// parseSpans parses an Upload-Ranges header for a blob of the given size. It skips invalid ranges,
// so their bytes are sent again.
func parseSpans(header string, size int64) (held spans) {
	for part := range strings.SplitSeq(header, ",") {
		from, to, _ := strings.Cut(strings.TrimSpace(part), "-")
		first, firstErr := strconv.ParseInt(from, 10, 64)
		last, lastErr := strconv.ParseInt(to, 10, 64)
		if firstErr == nil && lastErr == nil && first <= last && last < size {
			held = append(held, span{first, last + 1})
		}
	}
	return held.with()
}

// with returns the union of s and more, sorted and merged.
func (s spans) with(more ...span) (merged spans) {
	for _, next := range slices.SortedFunc(slices.Values(slices.Concat(s, more)), func(a, b span) int { return cmp.Compare(a.start, b.start) }) {
		if last := len(merged) - 1; last >= 0 && next.start <= merged[last].end {
			merged[last].end = max(merged[last].end, next.end)
		} else {
			merged = append(merged, next)
		}
	}
	return merged
}

func (s spans) size() (total int64) {
	for _, part := range s {
		total += part.size()
	}
	return total
}

// firstGap returns the first missing range of a blob of the given size. The range is empty if
// nothing is missing.
func (s spans) firstGap(size int64) span {
	gap := span{0, size}
	for _, part := range s {
		if part.start > gap.start {
			return span{gap.start, part.start}
		}
		gap.start = part.end
	}
	return gap
}
