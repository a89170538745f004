package media

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var (
	noise    = testkit.Bytes("noise", 600)
	prose    = []byte("Good morning, all.\n")
	page     = []byte("<!DOCTYPE html><html><script>alert(1)</script></html>")
	drawing  = []byte(`<svg xmlns="http://www.w3.org/2000/svg"><script>alert(1)</script></svg>`)
	playlist = []byte("#EXTM3U\n#EXT-X-VERSION:3\n")
	archive  = append([]byte("PK\x03\x04"), noise...)
	fragment = []byte("\x00\x00\x00\x18stypmsdh\x00\x00\x00\x00msdhmsix")
	sample   = testkit.Sample
)

func TestChoose(t *testing.T) {
	const apk = "application/vnd.android.package-archive"
	for _, c := range []struct {
		declared string
		data     []byte
		want     string
	}{
		{"", sample("photo.jpg"), "image/jpeg"},
		{UnknownType, sample("video.mp4"), "video/mp4"},
		{"application/x-www-form-urlencoded", sample("photo.png"), "image/png"},
		{"", sample("sound.m4a"), "audio/mp4"},
		{"", sample("segment.m2t"), "video/mp2t"},
		{"", fragment, "video/iso.segment"},
		{"", playlist, "application/vnd.apple.mpegurl"},
		{"", prose, "text/plain; charset=utf-8"},
		{"", bytes.Repeat([]byte("G"), 999), "text/plain; charset=utf-8"},
		{"", noise, UnknownType},
		{"", nil, UnknownType},

		{apk, archive, apk},
		{"application/x-mpegURL", playlist, "application/x-mpegurl"},
		{"video/iso.segment", sample("video.mp4"), "video/iso.segment"},
		{"audio/webm;codecs=opus", sample("video.webm"), "audio/webm; codecs=opus"},
		{"video/webm;codecs=vp8,opus", sample("video.webm"), "video/webm"},
		{"image/jpeg", noise, "image/jpeg"},
		{"audio/aac", sample("sound.mp3"), "audio/aac"},
		{"video/mp2t", append([]byte{0xff, 0xfb}, noise...), "video/mp2t"},
		{"application/pgp-encrypted", append([]byte{0xff, 0xfb}, noise...), "application/pgp-encrypted"},
		{"text/plain", drawing, "text/plain"},
		{"Text/Markdown; Charset=UTF-8; name=x", prose, "text/markdown; charset=UTF-8"},

		{"text/html", sample("photo.png"), "image/png"},
		{"image/jpeg", sample("photo.png"), "image/png"},
		{"image/png", sample("video.mp4"), "video/mp4"},
		{"application/json", sample("sound.mp3"), "audio/mpeg"},
		{"text/vnd.trolltech.linguist", sample("segment.m2t"), "video/mp2t"},

		{"image/png, text/html", noise, UnknownType},
		{`image/png; charset="x,text/html"`, noise, "image/png"},
		{"image/*", sample("photo.gif"), "image/gif"},
		{"jpeg", noise, UnknownType},
		{"a/" + strings.Repeat("b", 300), noise, UnknownType},
	} {
		if got := ChooseType(c.declared, c.data); got != c.want {
			t.Errorf("Choose(%q, %.12q) = %q, want %q", c.declared, c.data, got, c.want)
		}
	}
}

func TestOfFile(t *testing.T) {
	for _, c := range []struct {
		extension string
		data      []byte
		want      string
	}{
		{"asm", prose, "text/plain; charset=utf-8"},
		{"m2a", sample("sound.mp3"), "audio/mpeg"},
		{"jfif", sample("photo.jpg"), "image/jpeg"},
		{"mp4a", sample("sound.m4a"), "audio/mp4"},
		{"oga", sample("sound.ogg"), "audio/ogg"},
		{"mk3d", sample("video.mkv"), "video/x-matroska"},
		{"aaf", noise, UnknownType},
		{"aaf", sample("photo.webp"), "image/webp"},
		{"", sample("video.mp4"), "video/mp4"},
		{"txt", sample("photo.png"), "image/png"},
		{"txt", page, "text/plain"},
		{"JPG", noise, "image/jpeg"},
		{"apk", archive, "application/vnd.android.package-archive"},
		{"m3u8", playlist, "application/vnd.apple.mpegurl"},
		{"ts", noise, "video/mp2t"},
		{"m4s", fragment, "video/iso.segment"},
	} {
		if got := TypeOfFile(c.extension, c.data); got != c.want {
			t.Errorf("OfFile(%q, %.12q) = %q, want %q", c.extension, c.data, got, c.want)
		}
	}
}

func TestExtensionAndInert(t *testing.T) {
	for _, c := range []struct {
		mediaType, extension string
		inert                bool
	}{
		{"image/jpeg", "jpg", true},
		{"audio/mpeg", "mp3", true},
		{"video/mp2t", "ts", true},
		{"application/pdf", "pdf", true},
		{"text/plain; charset=utf-8", "txt", false},
		{"application/x-mpegurl", "m3u8", false},
		{"application/epub+zip", "epub", false},
		{"image/svg+xml", "svg", false},
		{"video/made-up+xml", "bin", false},
		{"text/html", "html", false},
		{UnknownType, "bin", false},
	} {
		if extension, inert := Extension(c.mediaType), Inert(c.mediaType); extension != c.extension || inert != c.inert {
			t.Errorf("%s: got %q, inert %v; want %q, %v", c.mediaType, extension, inert, c.extension, c.inert)
		}
	}
}

func withOrientation(photo []byte, orientation byte) []byte {
	exif := []byte("\xff\xe1\x00\x22Exif\x00\x00MM\x00\x2a\x00\x00\x00\x08\x00\x01\x01\x12\x00\x03\x00\x00\x00\x01\x00")
	return slices.Concat(photo[:2], exif, []byte{orientation, 0, 0, 0, 0, 0, 0}, photo[2:])
}

func TestDimensions(t *testing.T) {
	for name, c := range map[string]struct {
		data          []byte
		width, height int
	}{
		"jpeg":         {sample("photo.jpg"), 96, 64},
		"png":          {sample("photo.png"), 96, 64},
		"png header":   {sample("photo.png")[:40], 96, 64},
		"gif":          {sample("photo.gif"), 96, 64},
		"webp":         {sample("photo.webp"), 96, 64},
		"avif":         {sample("photo.avif"), 96, 64},
		"upright jpeg": {withOrientation(sample("photo.jpg"), 6), 64, 96},
		"flipped jpeg": {withOrientation(sample("photo.jpg"), 3), 96, 64},
		"cut jpeg":     {sample("photo.jpg")[:30], 0, 0},
		"video":        {sample("video.mp4"), 0, 0},
	} {
		if width, height := Dimensions(ChooseType("", c.data), bytes.NewReader(c.data)); width != c.width || height != c.height {
			t.Errorf("%s: got %dx%d, want %dx%d", name, width, height, c.width, c.height)
		}
	}
}

func FuzzTypeAndDimensions(f *testing.F) {
	for _, name := range []string{"photo.jpg", "photo.png", "photo.gif", "photo.webp", "photo.avif"} {
		f.Add("", sample(name)[:500])
	}
	f.Add("image/jpeg; charset=x", withOrientation(sample("photo.jpg"), 6)[:500])
	f.Add("image/bmp", noise)
	f.Fuzz(func(t *testing.T, declared string, data []byte) {
		chosen := ChooseType(declared, data)
		if !strings.Contains(chosen, "/") || strings.ContainsFunc(chosen, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Errorf("chose %q, which cannot go in a header", chosen)
		}
		if width, height := Dimensions(chosen, bytes.NewReader(data)); width < 0 || (width == 0) != (height == 0) {
			t.Errorf("got %dx%d", width, height)
		}
	})
}

func TestBearsOut(t *testing.T) {
	photo, video, text := testkit.Sample("photo.jpg"), testkit.Sample("video.mp4"), []byte("some words")
	for _, c := range []struct {
		head      []byte
		mediaType string
		want      bool
	}{
		{photo, "image/jpg", true},
		{photo, "image/png", false},
		{video, "audio/mp4; codecs=mp4a", true},
		{video, "video/x-other", false},
		{text, "text/plain; charset=utf-8", true},
		{text, "text/html", false},
		{text, "image/svg+xml", false},
		{text, "application/xhtml+xml", false},
		{[]byte{0, 1, 2}, "text/html", false},
		{[]byte{0, 1, 2}, "application/x-other", false},
		{nil, UnknownType, false},
	} {
		if BearsOut(c.head, c.mediaType) != c.want {
			t.Errorf("%.10q as %s: want %v", c.head, c.mediaType, c.want)
		}
	}
}
