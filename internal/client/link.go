package client

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// Link is a parsed private link.
type Link struct {
	Server Server
	ID     shareformat.ID
	// Key is nil for a link that lacks it.
	Key *shareformat.Key
}

// linkPattern matches a private link, and captures its server, id and key. It accepts an escaped #,
// and the brackets or punctuation that get copied along with a link.
var linkPattern = regexp.MustCompile(`(?i)^[<(]?(https?://[^?#]+)/s/([0-9a-f]{1,63})/?(?:\?[^#]*)?(?:(?:\\?#|%23)(.*?)[=.,;:!?)>\]"']*)?$`)

// IsLink reports whether text looks like a private link, even a broken one, and not like a blob's
// URL.
func IsLink(text string) bool {
	match := linkPattern.FindStringSubmatch(strings.TrimSpace(text))
	return match != nil && !hashInText.MatchString(match[1])
}

// ParseLink parses a private link. If the link has no key, link.Key is nil. An error's text lacks
// a subject, as in "is not a private link", for the caller to add. It never quotes the input.
func ParseLink(text string) (link Link, err error) {
	match := linkPattern.FindStringSubmatch(strings.TrimSpace(text))
	if match == nil {
		return link, errors.New("is not a private link, which looks like https://HOST/s/ID#KEY")
	}
	if link.Server, err = ParseServer(match[1]); err != nil {
		return link, err
	}
	id, hasID := shareformat.ParseID(match[2])
	key, hasKey := shareformat.ParseKey(match[3])
	if link.ID = id; !hasID || !hasKey && match[3] != "" {
		return link, errors.New("is a private link that is cut short or mistyped; copy all of it, in quotes")
	}
	if hasKey {
		link.Key = &key
	}
	return link, nil
}

// URL returns the link without its key.
func (l Link) URL() *url.URL { return l.urlFor("") }

// urlFor returns the URL of one of the link's routes, such as "/status".
func (l Link) urlFor(route string) *url.URL { return l.Server.urlFor("s/" + l.ID.String() + route) }

// String returns the link without its key, so that no message shows the key.
func (l Link) String() string { return l.URL().String() }
