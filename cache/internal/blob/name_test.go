package blob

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
		"_0.jpg": {0, "jpg"}, "_18446744073709551615.a": {MaxExpiry, "a"},
	} {
		h, s, ok := ParseName(someHash + rest)
		if !ok || h.String() != someHash || s.Expiry() != want.expiry || s.Extension() != want.extension {
			t.Errorf("%q: got %v, %q, %v", rest, h, s, ok)
		}
	}
	for _, rest := range []string{"0", ".", "_", "_.jpg", "_-1", "_+1", "_1_2", ".tar.gz", ".jpg~", " copy", "./x", "." + strings.Repeat("x", 33)} {
		if _, _, ok := ParseName(someHash + rest); ok {
			t.Errorf("%q passed for a blob's name", rest)
		}
	}
}

func FuzzParseName(f *testing.F) {
	for _, name := range []string{"", someHash, someHash + "_17.mp4", strings.ToUpper(someHash), someHash + "./../x"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		h, s, ok := ParseName(name)
		if !ok {
			return
		}
		if dir, base := path.Split(Path(h, s)); base != name || dir != name[:1]+"/"+name[1:2]+"/" {
			t.Errorf("%q belongs at %q", name, Path(h, s))
		}
		if _, again, ok := ParseName(h.String() + string(NewSuffix(s.Expiry(), s.Extension()))); !ok || again.Expiry() != s.Expiry() {
			t.Errorf("%q does not survive being written again", name)
		}
	})
}
