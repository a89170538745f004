package client

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// Link is a private link.
type Link struct {
	Server Server
	ID     shareformat.ID
	// Key is nil for a link that lacks it.
	Key *shareformat.Key
}

// linkForm takes an escaped # too, and the brackets or full stop that are copied along with a link.
var linkForm = regexp.MustCompile(`(?i)^[<(]?(https?://[^?#]+)/s/([0-9a-f]{1,63})/?(?:\?[^#]*)?(?:(?:\\?#|%23)(.*?)[=.,;:!?)>\]"']*)?$`)

// IsLink tells a private link, though perhaps a broken one, from a blob's URL.
func IsLink(text string) bool {
	match := linkForm.FindStringSubmatch(strings.TrimSpace(text))
	return match != nil && !hashInText.MatchString(match[1])
}

// ParseLink reads a text of which IsLink holds. Its errors complete a sentence about the text, and never repeat it.
func ParseLink(text string) (link Link, err error) {
	match := linkForm.FindStringSubmatch(strings.TrimSpace(text))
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

// URL is the link without its key.
func (l Link) URL() *url.URL { return l.at("") }

func (l Link) at(route string) *url.URL { return l.Server.at("s/" + l.ID.String() + route) }

// String leaves out the key, so that no message shows it.
func (l Link) String() string { return l.URL().String() }
