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

// Reading the path and the headers of a request about a private link.

// sharePath is the start of a link, and what may follow it in a route.
var sharePath = regexp.MustCompile(`(?i)^/+s/+([0-9a-f]*)(/+(?:upload|status|claim|content)/*$)?`)

// shareID goes by the path, since an Expect is answered before the router has seen it.
func shareID(ctx *fasthttp.RequestCtx) (shareformat.ID, error) {
	parts := strings.Split(strings.Trim(string(ctx.Path()), "/")+"/", "/")
	id, ok := shareformat.ParseID(parts[1])
	if !ok {
		return id, share.ErrUnknown
	}
	return id, nil
}

func isShareUpload(ctx *fasthttp.RequestCtx) bool {
	match := sharePath.FindSubmatch(ctx.Path())
	return ctx.IsPut() && match != nil && strings.EqualFold(strings.Trim(string(match[2]), "/"), "upload")
}

// loggedPath leaves out a link's key, which is sent after all if a program has escaped the # before it.
func loggedPath(ctx *fasthttp.RequestCtx) string {
	path, _, _ := strings.Cut(string(ctx.Path()), "#")
	return cmp.Or(sharePath.FindString(path), afterShareID.ReplaceAllString(path, "$1"))
}

// afterShareID is for a link below a path that a proxy has failed to take off.
var afterShareID = regexp.MustCompile(`(?is)(/s/+[0-9a-f]{32}).*`)

// shareHeaders keeps the first fault in those that were read.
type shareHeaders struct {
	header *fasthttp.RequestHeader
	err    error
}

func (h *shareHeaders) has(name string) bool { return len(h.header.Peek(name)) > 0 }

func (h *shareHeaders) need(name string) shareformat.Secret {
	secret, ok := shareformat.ParseSecret(string(h.header.Peek(name)))
	if !ok {
		h.err = cmp.Or(h.err, httperr.New(fiber.StatusBadRequest, "%s must be 32 bytes in base64url, with no padding", name))
	}
	return secret
}

// optional gives a secret that matches nothing for a header that is not there.
func (h *shareHeaders) optional(name string) shareformat.Secret {
	if !h.has(name) {
		return shareformat.NewSecret()
	}
	return h.need(name)
}

// number takes 1 up to a limit.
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
