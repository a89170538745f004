package httpparse

import (
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
)

// Span is a range of a blob's bytes.
type Span struct{ Start, Length int64 }

// AppendContentRange appends the value of the Content-Range header for s. size is that of the whole
// blob, or -1 if it is not known.
func (s Span) AppendContentRange(text []byte, size int64) []byte {
	text = strconv.AppendInt(append(text, "bytes "...), s.Start, 10)
	text = strconv.AppendInt(append(text, '-'), s.Start+s.Length-1, 10)
	if size < 0 {
		return append(text, "/*"...)
	}
	return strconv.AppendInt(append(text, '/'), size, 10)
}

// Range parses a Range header for a blob of the given size (RFC 9110, 14.2). It returns nil and no
// error when the whole blob should be sent: for no header, several ranges or an unknown unit. A
// range that is malformed or outside the blob gives an error with status 416.
func Range(header string, size int64) (*Span, error) {
	unit, set, _ := strings.Cut(header, "=")
	if !strings.EqualFold(strings.TrimSpace(unit), "bytes") {
		return nil, nil
	}
	// A list may have empty members, which do not count.
	set = strings.Trim(set, ", \t")
	if strings.Contains(set, ",") {
		return nil, nil
	}
	firstText, lastText, dashed := strings.Cut(set, "-")
	first, hasFirst := Decimal(firstText, math.MaxInt64)
	last, hasLast := Decimal(lastText, math.MaxInt64)
	var part Span
	switch {
	case dashed && firstText == "" && hasLast:
		if size == 0 && last > 0 {
			return nil, nil // satisfiable, yet no Content-Range can describe it
		}
		part.Length = min(last, size)
		part.Start = size - part.Length
	case dashed && hasFirst && lastText == "":
		part = Span{first, size - first}
	case dashed && hasFirst && hasLast && first <= last:
		part = Span{first, min(last, size-1) - first + 1}
	default:
		return nil, httperr.New(http.StatusRequestedRangeNotSatisfiable, "Range must be bytes=first-last, bytes=first- or bytes=-count")
	}
	if part.Length <= 0 {
		return nil, httperr.New(http.StatusRequestedRangeNotSatisfiable, "the range is outside the blob's %d bytes", size)
	}
	return &part, nil
}

// MatchesETag reports whether an If-None-Match header lists etag or is "*". The comparison is weak,
// so a W/ prefix is ignored.
func MatchesETag(header, etag string) bool {
	for tag := range strings.SplitSeq(header, ",") {
		if tag = strings.TrimSpace(tag); tag == "*" || strings.TrimPrefix(tag, "W/") == etag {
			return true
		}
	}
	return false
}
