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
	"github.com/drupe-cache/drupe/internal/mediatype"
)

// The status and headers of an answer with a blob, from the store or from an upstream.

const maxCacheAge = 365 * 24 * time.Hour

// fixedBlobHeaders are the same for every blob, and so are ready-made.
const fixedBlobHeaders = "Access-Control-Allow-Origin: *\r\nAccess-Control-Expose-Headers: " + exposedHeaders +
	"\r\nX-Content-Type-Options: nosniff\r\nAccept-Ranges: bytes\r\n"

func appendETag(text []byte, h cache.Hash) []byte {
	return append(hex.AppendEncode(append(text, '"'), h[:]), '"')
}

// headerOf returns the request's own memory.
func headerOf(ctx *fasthttp.RequestCtx, name string) string {
	return utils.UnsafeString(ctx.Request.Header.Peek(name))
}

// prepareAnswer sets the status and every header, and returns the bytes to send, if any.
// Unless a blob is verified, a source's word is all that we have, and its size may be -1.
func (s *Server) prepareAnswer(ctx *fasthttp.RequestCtx, blob *cache.Info, verified bool) (part httpparse.Span, hasBody bool, err error) {
	header, c := &ctx.Response.Header, httpconn.Of(ctx)
	c.Scratch = appendETag(c.Scratch[:0], blob.Hash)
	unchanged, partial := httpparse.MatchesETag(headerOf(ctx, fiber.HeaderIfNoneMatch), utils.UnsafeString(c.Scratch)), false
	if !unchanged {
		if part, partial, err = selectSpan(ctx, blob); err != nil {
			return httpparse.Span{}, false, err
		}
	}
	// A client that holds the bytes of this very hash needs no source's word.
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

// wantsRange is false for HEAD, since ranges are defined for GET alone.
func wantsRange(ctx *fasthttp.RequestCtx, h cache.Hash) bool {
	if !ctx.IsGet() || headerOf(ctx, fiber.HeaderRange) == "" {
		return false
	}
	ifRange := headerOf(ctx, fiber.HeaderIfRange)
	return ifRange == "" || ifRange == string(appendETag(nil, h))
}

// selectSpan decides which bytes to send. With a refusal it sets Content-Range.
func selectSpan(ctx *fasthttp.RequestCtx, blob *cache.Info) (part httpparse.Span, partial bool, err error) {
	whole, size := httpparse.Span{Length: blob.Size}, blob.Size
	if !wantsRange(ctx, blob.Hash) {
		return whole, false, nil
	}
	if size < 0 { // the bytes asked for are known to be there, but not how many follow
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

// appendBlobHeaders appends whole lines. A type holds no line break, since package mediatype has parsed it.
func (s *Server) appendBlobHeaders(text []byte, blob *cache.Info, verified bool) []byte {
	text = append(append(text, fixedBlobHeaders+"Content-Type: "...), blob.Type...)
	text = appendETag(append(text, "\r\nEtag: "...), blob.Hash)
	if !mediatype.Inert(blob.Type) {
		text = append(text, "\r\nContent-Security-Policy: sandbox"...)
	}
	if !verified {
		return append(text, "\r\nCache-Control: no-store\r\n"...)
	}
	life := maxCacheAge
	if !blob.Ends.IsZero() {
		life = max(min(life, blob.Ends.Sub(s.options.Now())), 0)
		text = blob.Ends.UTC().AppendFormat(append(text, "\r\nSunset: "...), http.TimeFormat)
	}
	text = strconv.AppendInt(append(text, "\r\nCache-Control: public, max-age="...), int64(life/time.Second), 10)
	return append(text, ", immutable\r\n"...)
}

func setHeaderLines(header *fasthttp.ResponseHeader, lines []byte) {
	for line := range bytes.Lines(lines) {
		colon := bytes.IndexByte(line, ':')
		header.SetCanonical(line[:colon], line[colon+len(": "):len(line)-len("\r\n")])
	}
}
