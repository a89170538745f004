package cache

import (
	"path"
	"strings"
	"testing"
)

var someHash = strings.Repeat("5a", 32)

func TestParseName(t *testing.T) {
	for rest, want := range map[string]struct {
		expiry    int64
		extension string
	}{
		"": {}, ".mp4": {0, "mp4"}, "_1700000000": {1700000000, ""}, "_1700000000.sfd-hdstx": {1700000000, "sfd-hdstx"},
		"_0.jpg": {0, "jpg"}, "_18446744073709551615.a": {maxExpiry, "a"},
	} {
		h, s, ok := parseName(someHash + rest)
		if !ok || h.String() != someHash || s.expiry() != want.expiry || s.extension() != want.extension {
			t.Errorf("%q: got %v, %q, %v", rest, h, s, ok)
		}
	}
	for _, rest := range []string{"0", ".", "_", "_.jpg", "_-1", "_+1", "_1_2", ".tar.gz", ".jpg~", " copy", "./x", "." + strings.Repeat("x", 33)} {
		if _, _, ok := parseName(someHash + rest); ok {
			t.Errorf("%q passed for a blob's name", rest)
		}
	}
}

func FuzzParseName(f *testing.F) {
	for _, name := range []string{"", someHash, someHash + "_17.mp4", strings.ToUpper(someHash), someHash + "./../x"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		h, s, ok := parseName(name)
		if !ok {
			return
		}
		if dir, base := path.Split(blobPath(h, s)); base != name || dir != name[:1]+"/"+name[1:2]+"/" {
			t.Errorf("%q belongs at %q", name, blobPath(h, s))
		}
		if _, again, ok := parseName(h.String() + string(newSuffix(s.expiry(), s.extension()))); !ok || again.expiry() != s.expiry() {
			t.Errorf("%q does not survive being written again", name)
		}
	})
}
