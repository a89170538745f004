package upstream

import (
	"bufio"
	"bytes"
	"io"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/drupe-cache/drupe/cache"
)

const (
	// maxPlaylistSize is several times what maxPlaylistFiles lines take.
	maxPlaylistSize = 8 << 20
	// maxPlaylistURL bounds what each file that waits can keep in memory.
	maxPlaylistURL = 2048
)

var (
	// tagsWithFiles name a file in their URI attribute (RFC 8216, 4.3).
	tagsWithFiles    = []string{"#EXT-X-MAP", "#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-KEY"}
	attributePattern = regexp.MustCompile(`([A-Z0-9-]+)=("[^"]*"|[^,]*)`)
)

// reference is a file that a playlist names by its hash.
type playlistEntry struct {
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

func (f *Fetcher) holdsPlaylist(h cache.Hash) bool {
	blob := f.openPlaylist(h)
	if blob != nil {
		_ = blob.File.Close()
	}
	return blob != nil
}

// readPlaylist gives add each file that a stored blob names, if it is a playlist.
func (f *Fetcher) readPlaylist(playlist playlistEntry, add func(playlistEntry)) {
	if blob := f.openPlaylist(playlist.hash); blob != nil {
		defer blob.File.Close()
		parsePlaylist(blob.File, playlist.url, add)
	}
}

// parsePlaylist resolves names against base, which may be nil. It stops at a read
// error, since what came before is still worth mirroring.
func parsePlaylist(text io.Reader, base *url.URL, add func(playlistEntry)) {
	lines := bufio.NewScanner(text)
	for lines.Buffer(nil, maxPlaylistSize); lines.Scan(); {
		if file, ok := parseEntry(fileNamedBy(strings.TrimSpace(lines.Text())), base); ok {
			add(file)
		}
	}
}

func parseEntry(name string, base *url.URL) (playlistEntry, bool) {
	if name == "" || len(name) > maxPlaylistURL {
		return playlistEntry{}, false
	}
	named, err := url.Parse(strings.Clone(name)) // or it would keep all of its line
	if err != nil {
		return playlistEntry{}, false
	}
	h, ok := HashInURL(named)
	if ok && base != nil {
		named = base.ResolveReference(named)
	}
	if named.Scheme == "" {
		return playlistEntry{hash: h}, ok
	}
	return playlistEntry{h, named}, ok && isHTTP(named) && named.User == nil && len(named.String()) <= maxPlaylistURL
}

func fileNamedBy(line string) string {
	if !strings.HasPrefix(line, "#") {
		return line
	}
	if tag, attributes, _ := strings.Cut(line, ":"); slices.Contains(tagsWithFiles, tag) {
		for _, match := range attributePattern.FindAllStringSubmatch(attributes, 64) {
			if match[1] == "URI" {
				return strings.Trim(match[2], `"`)
			}
		}
	}
	return ""
}
