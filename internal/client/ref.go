package client

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/drupe-cache/drupe/internal/pubkey"
)

const (
	maxHints   = 16
	maxAuthors = 8
)

var (
	// hashInText matches a run of hex digits that is at least as long as a SHA-256.
	hashInText = regexp.MustCompile(`(?i)[0-9a-f]{64,}`)
	blobName   = regexp.MustCompile(`(?i)^([0-9a-f]{64})(\..*)?$`)
	// safeExtension matches an extension that is safe in a file name. Any other is dropped.
	safeExtension = regexp.MustCompile(`(?i)^(\.[a-z0-9]{1,10}){1,2}$`)
)

// Ref names a blob, and perhaps where to find it.
type Ref struct {
	// Hash is in lower-case hex. Only a URL may lack it.
	Hash string
	// Extension has its dot, and is safe in a file name. It may be empty.
	Extension string
	// URL is nil for a hash or a blossom: URI.
	URL *url.URL
	// hashAt is where in the URL's path the hash begins.
	hashAt int

	// hints, authors and size are the xs, as and sz of a URI. An unknown size is 0.
	hints   []string
	authors [][32]byte
	size    int64
}

// ParseRef reads a URL, a hash with or without an extension, or a blossom: URI (BUD-10). An
// error's text lacks a subject, as in "is not a valid http or https address", for the caller to
// add. It never quotes the input.
func ParseRef(text string) (Ref, error) {
	text = strings.TrimSpace(text)
	switch scheme, rest, _ := strings.Cut(text, ":"); strings.ToLower(scheme) {
	case "http", "https":
		return parseBlobURL(text)
	case "blossom":
		return parseURI(rest)
	}
	if ref, ok := parseName(text); ok {
		return ref, nil
	}
	return Ref{}, errors.New("is not an http or https URL, a SHA-256 (64 hex digits) or a blossom: URI")
}

// parseName parses a hash with an optional extension. It drops an extension that is not safe.
func parseName(name string) (ref Ref, ok bool) {
	match := blobName.FindStringSubmatch(name)
	if match == nil {
		return Ref{}, false
	}
	if ref.Hash = strings.ToLower(match[1]); safeExtension.MatchString(match[2]) {
		ref.Extension = match[2]
	}
	return ref, true
}

// parseBlobURL parses an http or https URL, which need not have a hash. It takes the last hash in
// the path, as BUD-03 says, since an earlier one may be the uploader's key.
func parseBlobURL(text string) (Ref, error) {
	u, err := parseHTTP(text)
	if err != nil {
		return Ref{}, err
	}
	var ref Ref
	for _, at := range slices.Backward(hashInText.FindAllStringIndex(u.Path, -1)) {
		if hash := u.Path[at[0]:at[1]]; len(hash) == 64 {
			ref, _ = parseName(u.Path[at[0]:])
			ref.Hash, ref.hashAt = strings.ToLower(hash), at[0]
			break
		}
	}
	ref.URL = u
	return ref, nil
}

// parseURI parses what follows "blossom:" in a URI. It skips malformed xs and as values, and fails
// on a malformed sz.
func parseURI(text string) (Ref, error) {
	text, _, _ = strings.Cut(strings.TrimPrefix(text, "//"), "#")
	name, query, _ := strings.Cut(text, "?")
	ref, ok := parseName(name)
	if !ok {
		return Ref{}, errors.New("is a blossom: URI that does not start with a SHA-256 (64 hex digits)")
	}
	// A malformed hint is skipped, since another may have the blob.
	parameters, _ := url.ParseQuery(query)
	for _, hint := range parameters["xs"] {
		if _, err := ParseServer(hint); err == nil && len(ref.hints) < maxHints {
			ref.hints = append(ref.hints, hint)
		}
	}
	for _, author := range parameters["as"] {
		if key, err := pubkey.Parse(author); err == nil && len(ref.authors) < maxAuthors {
			ref.authors = append(ref.authors, key)
		}
	}
	if text := parameters.Get("sz"); text != "" {
		size, err := strconv.ParseUint(text, 10, 62)
		if err != nil {
			return Ref{}, errors.New("has an sz that is not a number of bytes")
		}
		ref.size = int64(size)
	}
	return ref, nil
}

// HasSource reports whether the reference has a URL, a server hint or an author.
func (r Ref) HasSource() bool { return r.URL != nil || len(r.hints) > 0 || len(r.authors) > 0 }

// Server returns the server of a URL with a hash, which is all that comes before the blob's name.
// The reference must have a URL.
func (r Ref) Server() Server {
	before := r.URL.Path[:r.hashAt]
	folder := strings.TrimRight(before[:strings.LastIndexByte(before, '/')+1], "/")
	return Server{URL: &url.URL{Scheme: r.URL.Scheme, Host: r.URL.Host, Path: folder}}
}

// String returns the hash, or the URL without its query, which may hold a secret.
func (r Ref) String() string {
	if r.URL != nil {
		return originOf(r.URL) + r.URL.EscapedPath()
	}
	return r.Hash
}
