package upstream

import (
	"bytes"
	"io"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/drupe-cache/drupe/cache"
)

// maxPlaylistSize is several times what maxPlaylistFiles lines take.
const maxPlaylistSize = 8 << 20

var (
	// tagsWithFiles name a file in their URI attribute (RFC 8216, 4.3).
	tagsWithFiles = []string{"#EXT-X-MAP", "#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-KEY"}
	attribute     = regexp.MustCompile(`([A-Z0-9-]+)=("[^"]*"|[^,]*)`)
)

// reference is a file that a playlist names by its hash.
type reference struct {
	hash cache.Hash
	// url is nil for a file that is to come from where the operator's servers have it.
	url *url.URL
}

func isPlaylist(head []byte) bool {
	return bytes.HasPrefix(bytes.TrimLeft(head, "\ufeff \t\r\n"), []byte("#EXTM3U"))
}

// openPlaylist returns nil unless the store holds an HLS playlist under this hash.
// The bytes decide, since servers give playlists all kinds of types.
func (f *Fetcher) openPlaylist(h cache.Hash) *cache.Blob {
	blob, err := f.store.Get(h)
	if err != nil {
		return nil
	}
	head := make([]byte, 64)
	if n, _ := blob.File.ReadAt(head, 0); blob.Size > maxPlaylistSize || !isPlaylist(head[:n]) {
		_ = blob.File.Close()
		return nil
	}
	return blob
}

// referencesOf returns what a stored blob names, if it is a playlist.
func (f *Fetcher) referencesOf(playlist reference) []reference {
	blob := f.openPlaylist(playlist.hash)
	if blob == nil {
		return nil
	}
	defer blob.File.Close()
	text, _ := io.ReadAll(blob.File) // what could be read is still worth mirroring
	return parsePlaylist(string(text), playlist.url)
}

// parsePlaylist resolves names against base, which may be nil.
func parsePlaylist(text string, base *url.URL) (references []reference) {
	seen := map[cache.Hash]bool{}
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		named, err := url.Parse(fileNamedBy(strings.TrimSpace(line)))
		if err != nil {
			continue
		}
		h, ok := HashInURL(named)
		if base != nil {
			named = base.ResolveReference(named)
		}
		if named.Scheme == "" {
			named = nil
		} else if named.Scheme != "http" && named.Scheme != "https" || named.User != nil {
			ok = false
		}
		if ok && !seen[h] {
			seen[h] = true
			references = append(references, reference{h, named})
		}
	}
	return references
}

func fileNamedBy(line string) string {
	if !strings.HasPrefix(line, "#") {
		return line
	}
	if tag, attributes, _ := strings.Cut(line, ":"); slices.Contains(tagsWithFiles, tag) {
		for _, match := range attribute.FindAllStringSubmatch(attributes, 64) {
			if match[1] == "URI" {
				return strings.Trim(match[2], `"`)
			}
		}
	}
	return ""
}
