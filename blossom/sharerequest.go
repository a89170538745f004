package blossom

import (
	"cmp"
	"math"
	"regexp"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// This file parses the path and the headers of a request about a private link.

// sharePath matches the start of a private link's path. Its groups are the id, and the route after
// it if there is one.
var sharePath = regexp.MustCompile(`(?i)^/+s/+([0-9a-f]*)(/+(?:upload|status|claim|content)/*$)?`)

// shareID parses the share's id from the request's path, and returns share.ErrUnknown for a
// malformed one. It cannot use the router's parameters, since Expect is answered before routing.
func shareID(ctx *fasthttp.RequestCtx) (shareformat.ID, error) {
	parts := strings.Split(strings.Trim(string(ctx.Path()), "/")+"/", "/")
	id, ok := shareformat.ParseID(parts[1])
	if !ok {
		return id, share.ErrUnknown
	}
	return id, nil
}

// isShareUpload reports whether the request is PUT /s/:id/upload.
func isShareUpload(ctx *fasthttp.RequestCtx) bool {
	match := sharePath.FindSubmatch(ctx.Path())
	return ctx.IsPut() && match != nil && strings.EqualFold(strings.Trim(string(match[2]), "/"), "upload")
}

// loggedPath returns the request's path for a log, without a private link's key. The key does reach
// the server if a program has escaped the # before it.
func loggedPath(ctx *fasthttp.RequestCtx) string {
	path, _, _ := strings.Cut(string(ctx.Path()), "#")
	return cmp.Or(sharePath.FindString(path), afterShareID.ReplaceAllString(path, "$1"))
}

// afterShareID matches a share's id and all that follows it, anywhere in a path. It covers a link
// below a prefix that a proxy has failed to strip.
var afterShareID = regexp.MustCompile(`(?is)(/s/+[0-9a-f]{32}).*`)

// shareHeaders parses the Share-* headers of a request. It keeps the first error in err, which the
// caller checks after reading all that it needs.
type shareHeaders struct {
	header *fasthttp.RequestHeader
	err    error
}

// has reports whether the request has the named header, with a value that is not empty.
func (h *shareHeaders) has(name string) bool { return len(h.header.Peek(name)) > 0 }

// required returns the secret in a header, and records an error if it is absent or malformed.
func (h *shareHeaders) required(name string) shareformat.Secret {
	secret, ok := shareformat.ParseSecret(string(h.header.Peek(name)))
	if !ok {
		h.err = cmp.Or(h.err, httperr.New(fiber.StatusBadRequest, "%s must be 32 bytes in base64url, with no padding", name))
	}
	return secret
}

// optional returns the secret in a header. For an absent header it returns a random secret, which
// matches nothing.
func (h *shareHeaders) optional(name string) shareformat.Secret {
	if !h.has(name) {
		return shareformat.NewSecret()
	}
	return h.required(name)
}

// number returns a header's number, or unset if the header is absent. It records an error unless
// the number is from 1 to limit. unit is for that error's text.
func (h *shareHeaders) number(name string, unset, limit int64, unit string) int64 {
	text := h.header.Peek(name)
	if len(text) == 0 {
		return unset
	}
	n, ok := httpparse.Decimal(string(text), math.MaxInt64)
	if !ok || n < 1 || n > limit {
		h.err = cmp.Or(h.err, httperr.New(fiber.StatusBadRequest, "this server takes a %s of 1 to %d %s", name, limit, unit))
	}
	return n
}
