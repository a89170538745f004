package upstream

import (
	"net/url"
	"path"
	"regexp"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
	"github.com/drupe-cache/drupe/upstream/internal/playlist"
)

const maxHintLength = 512

var (
	plainExtension = regexp.MustCompile(`^[A-Za-z0-9]{1,16}$`)
	plainHost      = regexp.MustCompile(`^([\pL\pN_.-]+|\[[0-9a-f:.]+\])(:\d{1,5})?$`)
)

// source is one server, or the bucket, as one request would ask it for one blob.
type source struct {
	// base identifies the server whatever the blob, and holds no credentials. It has no
	// scheme for a bare host, which is asked by http if https cannot connect.
	base string
	url  *url.URL
	// via is the CDN-Loop header to send.
	via  string
	pool *pool
	// client is whose part of the guarded pool's limits a request uses. It is zero in the
	// other pools.
	client limit.Client
	// clientChosen is set if a client gave the source its place in the order, by a hint or
	// an author.
	clientChosen bool
	// rememberedUntil is set if the request did not choose the source, which is known from a
	// playlist. The request waits for the source until then.
	rememberedUntil time.Time
	// author is the key whose server list named the source, or nil.
	author *[32]byte
	// skipNegativeCache is set if the source's cached failures are to be neither read nor
	// added to.
	skipNegativeCache bool
	// object is set if the source is the store's bucket.
	object *cache.Object
}

// isRemembered reports whether the source is known from a playlist, and not from the request.
func (s source) isRemembered() bool { return !s.rememberedUntil.IsZero() }

// isBareHost reports whether the source came from a hint with no scheme.
func (s source) isBareHost() bool { return !strings.Contains(s.base, "://") }

// requestKey returns everything that the source's response can depend on: the server, the
// blob's file name and the CDN-Loop header. One client's extension or CDN-Loop may cause a
// 404 that another would not get.
func (s source) requestKey() string { return s.base + " " + path.Base(s.url.Path) + " " + s.via }

// host returns the key under which the per-host request limit counts this source.
func (s source) host() string { return strings.ToLower(s.url.Host) }

// hops returns how many caches the request will have passed, including this one.
func (s source) hops() int { return strings.Count(s.via, ",") + 1 }

func isHTTP(u *url.URL) bool { return u.Scheme == "http" || u.Scheme == "https" }

// redactURL returns a URL without its credentials and query, either of which may be a
// secret.
func redactURL(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
}

// baseOf returns a server's URL in canonical form: with a lower-case host, and without
// credentials, a default port or a trailing slash.
func baseOf(server *url.URL) string {
	host := strings.TrimSuffix(strings.ToLower(server.Host), map[string]string{"http": ":80", "https": ":443"}[server.Scheme])
	return server.Scheme + "://" + host + strings.TrimRight(server.EscapedPath(), "/")
}

// parsedHint is a client's hint, split into the server and the blob's file name.
type parsedHint struct {
	server *url.URL
	// bare is set if the hint had no scheme.
	bare bool
	// name is the blob's file name on that server, if the hint ended in it.
	name string
}

// parseHint parses a bare host, an origin, or a URL with a path, which may end in the blob
// h itself. ok is false for a hint that is too long, malformed, not http or https, or has
// credentials.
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

// HashInURL returns the blob that a URL names by ending in /<sha256>[.<extension>], or false if
// it names none.
func HashInURL(u *url.URL) (cache.Hash, bool) { return playlist.HashInURL(u) }
