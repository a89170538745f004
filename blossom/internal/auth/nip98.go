package auth

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
)

const (
	// HTTPAuthKind is the event kind of a NIP-98 signature.
	HTTPAuthKind = 27235
	// httpAuthWindow is how far from the server's time an event may be dated, as NIP-98 suggests.
	httpAuthWindow = time.Minute
)

// CheckRequest returns an error unless the NIP-98 event was signed for this method and URL, within
// a minute of now.
func (t *Token) CheckRequest(method, requestURL string, now time.Time) error {
	urls, methods := t.values("u"), t.values("method")
	switch {
	case t.createdAt < now.Add(-httpAuthWindow).Unix() || t.createdAt > now.Add(httpAuthWindow).Unix():
		return httperr.Unauthorized("the token's created_at must be within a minute of the server's time, %d", now.Unix())
	case len(methods) != 1 || !strings.EqualFold(methods[0], method):
		return httperr.Unauthorized("the token's method tag must be %s", method)
	case len(urls) != 1 || !sameURL(urls[0], requestURL):
		return httperr.Unauthorized("the token's u tag must be %s", requestURL)
	}
	return nil
}

// sameURL reports whether two strings are the same URL, apart from the spelling of the host, a
// default port and percent-escapes.
func sameURL(first, second string) bool {
	a, errA := url.Parse(first)
	b, errB := url.Parse(second)
	return errA == nil && errB == nil && SameHost(a.Hostname(), b.Hostname()) && slices.Equal(urlParts(a), urlParts(b))
}

// urlParts returns a URL's scheme, port, path and query parameters, for comparison. It undoes
// escapes, since a client may sign a URL before it escapes its spaces and accents.
func urlParts(u *url.URL) []string {
	parts := []string{u.Scheme, cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme]), u.Path}
	for parameter := range strings.SplitSeq(u.RawQuery, "&") {
		if plain, err := url.QueryUnescape(parameter); err == nil {
			parameter = plain
		}
		parts = append(parts, parameter)
	}
	return parts
}
