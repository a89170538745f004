// Package playlist reads HLS playlists (RFC 8216) for the blobs that they name by hash. parse.go
// is the parser, and origins.go remembers where playlists came from.
package playlist

import (
	"bufio"
	"bytes"
	"io"
	"iter"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/drupe-cache/drupe/cache"
)

const (
	// MaxSize is the largest blob that is read as a playlist. It is several times what the
	// lines for 10,000 files take.
	MaxSize = 8 << 20
	// HeadSize is how many of a blob's first bytes show whether it is a playlist.
	HeadSize = 64
	// maxURL bounds the length of a file's URL, and so the memory that each File keeps.
	maxURL = 2048
)

var (
	// tagsWithPlaylists and tagsWithMedia name a file in their URI attribute (RFC 8216, 4.3).
	tagsWithPlaylists = []string{"#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF"}
	tagsWithMedia     = []string{"#EXT-X-MAP", "#EXT-X-KEY", "#EXT-X-SESSION-KEY", "#EXT-X-SESSION-DATA"}
)

// File is a file that a playlist names by its hash.
type File struct {
	Hash cache.Hash
	// URL is nil for a relative name in a playlist that has no URL itself.
	URL *url.URL
	// IsPlaylist is set if the file is named as a variant or a rendition.
	IsPlaylist bool
}

// Begins reports whether a blob's first bytes are those of a playlist. The bytes decide,
// since servers give playlists all kinds of types.
func Begins(head []byte) bool {
	head = bytes.TrimPrefix(head[:min(len(head), HeadSize)], []byte("\ufeff"))
	return bytes.HasPrefix(bytes.TrimLeft(head, " \t\r\n"), []byte("#EXTM3U"))
}

// Is reports whether a blob of the given size is a playlist of at most MaxSize. A size of -1
// is not known, and passes.
func Is(blob io.ReaderAt, size int64) bool {
	if size > MaxSize {
		return false
	}
	head := make([]byte, HeadSize)
	n, _ := blob.ReadAt(head, 0)
	return Begins(head[:n])
}

// Files yields each file that a playlist names by its hash. It resolves relative names
// against base, which may be nil. It stops silently at a read error, since the files before
// it are still of use.
func Files(text io.Reader, base *url.URL) iter.Seq[File] {
	return func(yield func(File) bool) {
		lines, variantFollows := bufio.NewScanner(text), false
		for lines.Buffer(nil, MaxSize); lines.Scan(); {
			line := bytes.TrimSpace(lines.Bytes())
			name, isPlaylist := line, variantFollows
			if bytes.HasPrefix(line, []byte("#")) {
				tag, attributes, _ := bytes.Cut(line, []byte(":"))
				variantFollows = variantFollows || string(tag) == "#EXT-X-STREAM-INF"
				isPlaylist = slices.Contains(tagsWithPlaylists, string(tag))
				if !isPlaylist && !slices.Contains(tagsWithMedia, string(tag)) {
					continue
				}
				name = uriAttribute(attributes)
			} else if len(line) > 0 {
				variantFollows = false
			}
			file, ok := parseName(name, base)
			if file.IsPlaylist = isPlaylist; ok && !yield(file) {
				return
			}
		}
	}
}

// uriAttribute returns the value of URI in a tag's attributes, or nil. A quoted value may
// hold commas.
func uriAttribute(attributes []byte) []byte {
	for len(attributes) > 0 {
		name, rest, _ := bytes.Cut(attributes, []byte("="))
		end := []byte(",")
		if bytes.HasPrefix(rest, []byte(`"`)) {
			rest, end = rest[1:], []byte(`"`)
		}
		var value []byte
		value, attributes, _ = bytes.Cut(rest, end)
		if string(bytes.Trim(name, ", \t")) == "URI" {
			return value
		}
	}
	return nil
}

// parseName parses a file's name from a playlist, and resolves it against base, which may
// be nil. The result is false unless the name ends in a hash, is short enough, and is
// relative or an http or https URL without credentials.
func parseName(name []byte, base *url.URL) (File, bool) {
	if len(name) < 2*len(cache.Hash{}) || len(name) > maxURL {
		return File{}, false
	}
	named, err := url.Parse(string(name))
	if err != nil {
		return File{}, false
	}
	h, ok := HashInURL(named)
	if ok && base != nil {
		named = base.ResolveReference(named)
	}
	if named.Scheme == "" {
		return File{Hash: h}, ok
	}
	isHTTP := named.Scheme == "http" || named.Scheme == "https"
	return File{Hash: h, URL: named}, ok && isHTTP && named.User == nil && len(named.String()) <= maxURL
}

// HashInURL returns the blob that a URL names by ending in /<sha256>[.<extension>], or false if
// it names none.
func HashInURL(u *url.URL) (cache.Hash, bool) {
	digits, _, _ := strings.Cut(path.Base(u.Path), ".")
	return cache.ParseHash(digits)
}
