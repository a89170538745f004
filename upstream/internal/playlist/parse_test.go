package playlist

import (
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestParsePlaylist(t *testing.T) {
	h := testkit.Hex(nil)
	for line, want := range map[string]string{
		"H.ts":                                 "https://a.example/v/H.ts",
		"  /H  ":                               "https://a.example/H",
		"../H.m4s?sig=1":                       "https://a.example/H.m4s?sig=1",
		"//b.example/H.ts":                     "https://b.example/H.ts",
		"http://b.example/H.m3u8":              "http://b.example/H.m3u8",
		`#EXT-X-MAP:URI="H.mp4",BYTERANGE="9"`: "https://a.example/v/H.mp4",
		`#EXT-X-MEDIA:NAME="a,URI=b",URI="H"`:  "https://a.example/v/H",
		`#EXT-X-KEY:METHOD=AES-128,URI="H"`:    "https://a.example/v/H",
		"# H.ts":                               "",
		"segment1.ts":                          "",
		"H/index.m3u8":                         "",
		"H?" + strings.Repeat("a", maxURL):     "",
		"file:///H":                            "",
		"https://me:secret@b.example/H":        "",
	} {
		var got string
		line = strings.NewReplacer("METHOD", "METHOD", "H", h).Replace(line)
		for file := range Files(strings.NewReader("\ufeff#EXTM3U\r\n"+line+"\r\n"), testkit.URL(t, "https://a.example/v/list.m3u8")) {
			got += strings.ReplaceAll(file.URL.String(), file.Hash.String(), "H")
		}
		if got != want {
			t.Errorf("%q names %q, want %q", line, got, want)
		}
	}
}

func FuzzParsePlaylist(f *testing.F) {
	f.Add("#EXTM3U\n#EXTINF:2,\n" + testkit.Hex(nil) + ".ts\n")
	f.Add(`#EXT-X-MAP:URI="//b.example/` + testkit.Hex(nil) + `"`)
	f.Fuzz(func(t *testing.T, text string) {
		for file := range Files(strings.NewReader(text), &url.URL{Scheme: "https", Host: "a.example"}) {
			if !slices.Contains([]string{"http", "https"}, file.URL.Scheme) || file.URL.User != nil {
				t.Errorf("%q names %v", text, file.URL)
			}
		}
	})
}
