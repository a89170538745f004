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
	// maxPlaylistSize is the largest blob that is read as a playlist. It is several times
	// what maxPlaylistFiles lines take.
	maxPlaylistSize = 8 << 20
	// maxPlaylistURL bounds the length of a file's URL, and so the memory that each queued
	// file keeps.
	maxPlaylistURL = 2048
)

var (
	// tagsWithFiles name a file in their URI attribute (RFC 8216, 4.3).
	tagsWithFiles    = []string{"#EXT-X-MAP", "#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-KEY"}
	attributePattern = regexp.MustCompile(`([A-Z0-9-]+)=("[^"]*"|[^,]*)`)
)

// playlistEntry is a file that a playlist names by its hash.
type playlistEntry struct {
	hash cache.Hash
	// url is nil for a file that is to be fetched from the operator's servers.
	url *url.URL
}

// isPlaylist reports whether a blob's first bytes are those of an HLS playlist.
func isPlaylist(head []byte) bool {
	return bytes.HasPrefix(bytes.TrimLeft(head, "\ufeff \t\r\n"), []byte("#EXTM3U"))
}

// openPlaylist opens the stored blob h if it is an HLS playlist of at most
// maxPlaylistSize, and otherwise returns nil. The caller must close its file. The bytes
// decide, since servers give playlists all kinds of types.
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

// holdsPlaylist reports whether the local store has the blob h, and it is an HLS playlist
// of at most maxPlaylistSize.
func (f *Fetcher) holdsPlaylist(h cache.Hash) bool {
	blob := f.openPlaylist(h)
	if blob != nil {
		_ = blob.File.Close()
	}
	return blob != nil
}

// readPlaylist calls add for each file that a stored playlist names. It does nothing for a
// blob that is not stored or not a playlist.
func (f *Fetcher) readPlaylist(playlist playlistEntry, add func(playlistEntry)) {
	if blob := f.openPlaylist(playlist.hash); blob != nil {
		defer blob.File.Close()
		parsePlaylist(blob.File, playlist.url, add)
	}
}

// parsePlaylist calls add for each file that a playlist names by its hash. It resolves
// relative names against base, which may be nil. It stops silently at a read error, since
// the files before it are still worth mirroring.
func parsePlaylist(text io.Reader, base *url.URL, add func(playlistEntry)) {
	lines := bufio.NewScanner(text)
	for lines.Buffer(nil, maxPlaylistSize); lines.Scan(); {
		if file, ok := parseEntry(fileNamedBy(strings.TrimSpace(lines.Text())), base); ok {
			add(file)
		}
	}
}

// parseEntry parses a file's name from a playlist, and resolves it against base, which may
// be nil. The result is false unless the name ends in a hash, is short enough, and is
// relative or an http or https URL without credentials.
func parseEntry(name string, base *url.URL) (playlistEntry, bool) {
	if name == "" || len(name) > maxPlaylistURL {
		return playlistEntry{}, false
	}
	named, err := url.Parse(strings.Clone(name)) // or the URL would keep its whole line in memory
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

// fileNamedBy returns the URI on a playlist's line: the line itself, or the URI attribute
// of one of tagsWithFiles. It returns "" for any other tag or comment.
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
