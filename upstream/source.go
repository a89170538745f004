package upstream

import (
	"net/url"
	"path"
	"regexp"
	"strings"

	"github.com/drupe-cache/drupe/cache"
)

const maxHintLength = 512

var (
	plainExtension = regexp.MustCompile(`^[A-Za-z0-9]{1,16}$`)
	plainHost      = regexp.MustCompile(`^([\pL\pN_.-]+|\[[0-9a-f:.]+\])(:\d{1,5})?$`)
)

// source is one server, as one request would ask it for one blob.
type source struct {
	// base names the server whatever the blob, and holds no credentials. It has no
	// scheme for a bare host, which is asked by http if https cannot connect.
	base string
	url  *url.URL
	// via is the CDN-Loop header to send.
	via  string
	pool *pool
	// named says that a client put it where it is in the order, by a hint or an author.
	clientChosen bool
	// author is whose list the server is from, if it is from one.
	author *[32]byte
	// afresh asks whatever was lately learned about the blob.
	skipNegativeCache bool
	// object is set if the source is the store's bucket.
	object *cache.Object
}

func (s source) isBareHost() bool { return !strings.Contains(s.base, "://") }

// address is all that a source's answer can depend on. One client's extension or
// CDN-Loop may cause a 404 that another would not get.
func (s source) requestKey() string { return s.base + " " + path.Base(s.url.Path) + " " + s.via }

// host is what turns are counted by.
func (s source) host() string { return strings.ToLower(s.url.Host) }

// hops is how many caches the request will have passed.
func (s source) hops() int { return strings.Count(s.via, ",") + 1 }

func isHTTP(u *url.URL) bool { return u.Scheme == "http" || u.Scheme == "https" }

// public returns a URL without its credentials and query, either of which may be a secret.
func redactURL(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
}

// baseOf returns the one spelling of a server's URL.
func baseOf(server *url.URL) string {
	host := strings.TrimSuffix(strings.ToLower(server.Host), map[string]string{"http": ":80", "https": ":443"}[server.Scheme])
	return server.Scheme + "://" + host + strings.TrimRight(server.EscapedPath(), "/")
}

type parsedHint struct {
	server *url.URL
	// bare says that the hint had no scheme.
	bare bool
	// name is the blob's on that server, if the hint has it.
	name string
}

// parseHint reads a bare host, an origin, or a URL with a path, which may be the blob's own.
func parseHint(hint string, h cache.Hash) (parsed parsedHint, ok bool) {
	if hint = strings.TrimSpace(hint); len(hint) > maxHintLength {
		return parsed, false
	}
	if parsed.bare = !strings.Contains(hint, "://"); parsed.bare {
		hint = "https://" + strings.TrimPrefix(hint, "//")
	}
	u, err := url.Parse(hint)
	if err != nil || !isHTTP(u) || u.User != nil || !plainHost.MatchString(strings.ToLower(u.Host)) {
		return parsed, false
	}
	folder := path.Clean("/" + u.Path)
	if named, ok := HashInURL(u); ok && named == h {
		folder, parsed.name = path.Dir(folder), path.Base(u.Path)
	}
	parsed.server = &url.URL{Scheme: u.Scheme, Host: u.Host, Path: folder}
	return parsed, true
}

// HashInURL returns the blob that a URL names by ending in /<sha256>[.<extension>].
func HashInURL(u *url.URL) (cache.Hash, bool) {
	digits, _, _ := strings.Cut(path.Base(u.Path), ".")
	return cache.ParseHash(digits)
}
