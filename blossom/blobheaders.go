package blossom

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/gofiber/fiber/v2/utils"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
)

// This file sets the status and headers of a response with a blob, whether that comes from the
// local store or from an upstream.

// maxCacheAge is the max-age of a blob that does not expire sooner.
const maxCacheAge = 365 * 24 * time.Hour

// fixedBlobHeaders is the header lines that are the same for every blob.
const fixedBlobHeaders = "Access-Control-Allow-Origin: *\r\nAccess-Control-Expose-Headers: " + exposedHeaders +
	"\r\nX-Content-Type-Options: nosniff\r\nAccept-Ranges: bytes\r\n"

// appendETag appends a blob's ETag, which is its hash in quotes.
func appendETag(text []byte, h cache.Hash) []byte {
	return append(hex.AppendEncode(append(text, '"'), h[:]), '"')
}

// isUnchanged reports whether the value of If-None-Match says that the client has the blob h.
func isUnchanged(ifNoneMatch string, h cache.Hash) bool {
	var etag [2*len(h) + len(`""`)]byte
	return ifNoneMatch != "" && httpparse.MatchesETag(ifNoneMatch, utils.UnsafeString(appendETag(etag[:0], h)))
}

// headerOf returns the value of a request header without copying it. The string is valid only until
// the request ends.
func headerOf(ctx *fasthttp.RequestCtx, name string) string {
	return utils.UnsafeString(ctx.Request.Header.Peek(name))
}

// prepareBlobResponse sets the status and every header of the response to a GET or HEAD of a blob,
// honouring If-None-Match and Range. It returns the part of the blob to send. hasBody is false for
// HEAD, a 304 and an error.
//
// verified is false for a blob whose hash has not been checked yet. The response is then marked
// no-store, and blob.Size is only what the source says, or -1.
func (s *Server) prepareBlobResponse(ctx *fasthttp.RequestCtx, blob *cache.Info, verified bool) (part httpparse.Span, hasBody bool, err error) {
	header, c := &ctx.Response.Header, httpconn.Of(ctx)
	unchanged, partial := isUnchanged(headerOf(ctx, fiber.HeaderIfNoneMatch), blob.Hash), false
	if !unchanged {
		if part, partial, err = selectSpan(ctx, blob); err != nil {
			return httpparse.Span{}, false, err
		}
	}
	// A client that already has the bytes of this hash depends on no source, so a 304 counts as verified.
	c.Scratch = s.appendBlobHeaders(c.Scratch[:0], blob, verified || unchanged)
	if setHeaderLines(header, c.Scratch); unchanged {
		header.SetStatusCode(fiber.StatusNotModified)
		return httpparse.Span{}, false, nil
	}
	if partial {
		header.SetStatusCode(fiber.StatusPartialContent)
		header.SetBytesV(fiber.HeaderContentRange, part.AppendContentRange(c.Scratch[:0], blob.Size))
	}
	if ctx.IsHead() {
		header.SetContentLength(int(part.Length))
	}
	return part, !ctx.IsHead(), nil
}

// wantsRange reports whether the request is a GET with a Range that applies, which means that any
// If-Range is the blob's ETag. Ranges are not defined for HEAD.
func wantsRange(ctx *fasthttp.RequestCtx, h cache.Hash) bool {
	if !ctx.IsGet() || headerOf(ctx, fiber.HeaderRange) == "" {
		return false
	}
	ifRange := headerOf(ctx, fiber.HeaderIfRange)
	return ifRange == "" || ifRange == string(appendETag(nil, h))
}

// selectSpan returns the part of the blob that the request asks for. partial is true if the
// response must be a 206. With an error for a bad range, it sets Content-Range if the size is
// known.
func selectSpan(ctx *fasthttp.RequestCtx, blob *cache.Info) (part httpparse.Span, partial bool, err error) {
	whole, size := httpparse.Span{Length: blob.Size}, blob.Size
	if !wantsRange(ctx, blob.Hash) {
		return whole, false, nil
	}
	if size < 0 { // the requested bytes are known to exist, but not how many follow
		size = math.MaxInt64
	}
	asked, err := httpparse.Range(headerOf(ctx, fiber.HeaderRange), size)
	if err != nil && blob.Size >= 0 {
		ctx.Response.Header.Set(fiber.HeaderContentRange, fmt.Sprintf("bytes */%d", size))
	}
	if asked == nil {
		return whole, false, err
	}
	return *asked, true, nil
}

// appendBlobHeaders appends the header lines that describe a blob and how it may be cached, each
// with its CRLF. Both the fast path and the ordinary path use it. The type is safe to append, since
// package media has parsed it and it holds no line break.
func (s *Server) appendBlobHeaders(text []byte, blob *cache.Info, verified bool) []byte {
	text = append(append(text, fixedBlobHeaders+"Content-Type: "...), blob.Type...)
	text = appendETag(append(text, "\r\nEtag: "...), blob.Hash)
	if !media.Inert(blob.Type) {
		text = append(text, "\r\nContent-Security-Policy: sandbox"...)
	}
	if !verified {
		return append(text, "\r\nCache-Control: no-store\r\n"...)
	}
	maxAge := maxCacheAge
	if !blob.Ends.IsZero() {
		maxAge = max(min(maxAge, blob.Ends.Sub(s.options.Now())), 0)
		text = blob.Ends.UTC().AppendFormat(append(text, "\r\nSunset: "...), http.TimeFormat)
	}
	text = strconv.AppendInt(append(text, "\r\nCache-Control: public, max-age="...), int64(maxAge/time.Second), 10)
	return append(text, ", immutable\r\n"...)
}

// setHeaderLines sets each "Name: value" line, with its CRLF, as a response header. The names must
// be in canonical form.
func setHeaderLines(header *fasthttp.ResponseHeader, lines []byte) {
	for line := range bytes.Lines(lines) {
		colon := bytes.IndexByte(line, ':')
		header.SetCanonical(line[:colon], line[colon+len(": "):len(line)-len("\r\n")])
	}
}
