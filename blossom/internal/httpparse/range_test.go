package httpparse

import (
	"errors"
	"testing"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
)

func FuzzParseRange(f *testing.F) {
	for _, header := range []string{"bytes=0-1", "bytes=5-", "bytes=-5", "bytes=0-9223372036854775807", "bytes=1-2,3-4", ""} {
		f.Add(header, int64(100))
	}
	f.Fuzz(func(t *testing.T, header string, size int64) {
		size = max(size, 0)
		part, err := Range(header, size)
		if refusal, ok := errors.AsType[*httperr.Error](err); err != nil && (part != nil || !ok || refusal.Status != 416) {
			t.Errorf("got %v, %v", part, err)
		}
		if part != nil && (part.Start < 0 || part.Length <= 0 || part.Length > size-part.Start) {
			t.Errorf("%+v is outside %d bytes", part, size)
		}
	})
}
