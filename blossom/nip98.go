package blossom

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
)

const (
	httpAuthKind = 27235
	// httpAuthWindow is how far from the server's time an event may be dated, as NIP-98 suggests.
	httpAuthWindow = time.Minute
)

// authenticateRequest returns who signed this very request (NIP-98).
func (s *Server) authenticateRequest(c *fiber.Ctx) (cache.Owner, error) {
	t, err := parseToken(c.Get(fiber.HeaderAuthorization), httpAuthKind)
	if err != nil {
		return cache.Owner{}, err
	}
	now, urls, methods := s.options.Now(), t.values("u"), t.values("method")
	// Never the Host header, as for blob tokens.
	want := s.baseURL + c.OriginalURL()
	switch {
	case t.createdAt < now.Add(-httpAuthWindow).Unix() || t.createdAt > now.Add(httpAuthWindow).Unix():
		err = unauthorized("the token's created_at must be within a minute of the server's time, %d", now.Unix())
	case len(methods) != 1 || !strings.EqualFold(methods[0], c.Method()):
		err = unauthorized("the token's method tag must be %s", c.Method())
	case len(urls) != 1 || !sameURL(urls[0], want):
		err = unauthorized("the token's u tag must be %s", want)
	}
	return t.signer, err
}

// sameURL allows only for the ways of writing one URL.
func sameURL(first, second string) bool {
	a, errA := url.Parse(first)
	b, errB := url.Parse(second)
	return errA == nil && errB == nil && sameHost(a.Hostname(), b.Hostname()) && slices.Equal(partsOf(a), partsOf(b))
}

// partsOf undoes escapes, since a client may sign a URL before it escapes its spaces and accents.
func partsOf(u *url.URL) []string {
	parts := []string{u.Scheme, cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme]), u.Path}
	for parameter := range strings.SplitSeq(u.RawQuery, "&") {
		if plain, err := url.QueryUnescape(parameter); err == nil {
			parameter = plain
		}
		parts = append(parts, parameter)
	}
	return parts
}
