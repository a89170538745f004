package blossom

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

const maxCacheAge = 365 * 24 * time.Hour

// content is a blob that is ready to be sent, from the store or from an upstream.
type content struct {
	cache.Info
	// verified is false while a source's word is all that we have. Size may then be -1.
	verified bool
	// open returns a reader that starts at a span. HEAD does not call it, and has no closer for a miss.
	open   func(span) (io.Reader, error)
	closer io.Closer
}

// parseBlobName reads "<sha256>[.<any extension>]".
func parseBlobName(name string) (h cache.Hash, extension string, ok bool) {
	digits, extension, _ := strings.Cut(name, ".")
	h, ok = cache.ParseHash(digits)
	return h, extension, ok
}

func (s *Server) getBlob(c *fiber.Ctx) error {
	h, extension, ok := parseBlobName(c.Params("name"))
	if !ok {
		return errNoRoute
	}
	blob, err := s.store.Get(h)
	if errors.Is(err, cache.ErrNotFound) {
		return s.getMissing(c, h, extension, err)
	}
	if err != nil {
		return err
	}
	exchangeOf(c.Context()).source = sourceHit
	s.options.Meter.Hits.Add(1)
	return s.send(c, content{
		Info:     blob.Info,
		verified: true,
		closer:   blob.File,
		open: func(part span) (io.Reader, error) {
			_, err := blob.File.Seek(part.start, io.SeekStart)
			return blob.File, err
		},
	})
}

// send answers with all or part of a blob, and closes it.
func (s *Server) send(c *fiber.Ctx, blob content) error {
	var body *blobBody
	defer func() {
		if body == nil && blob.closer != nil {
			_ = blob.closer.Close()
		}
	}()

	etag := etagOf(blob.Hash)
	if matchesAny(c.Get(fiber.HeaderIfNoneMatch), etag) {
		// The client holds the bytes of this very hash, so no source's word is involved.
		s.setBlobHeaders(c, blob.Info, etag, true)
		c.Status(fiber.StatusNotModified)
		return nil
	}
	part, err := selectSpan(c, blob.Size, etag)
	if err != nil {
		return err
	}
	if c.Method() == fiber.MethodHead {
		c.Response().Header.SetContentLength(int(part.length))
	} else {
		opened, err := blob.open(part)
		if err != nil {
			return err
		}
		body = &blobBody{Reader: opened, Closer: blob.closer, length: part.length, meter: s.options.Meter, exchange: exchangeOf(c.Context())}
		c.Response().SetBodyStream(body, int(part.length))
	}
	s.setBlobHeaders(c, blob.Info, etag, blob.verified)
	return nil
}

func etagOf(h cache.Hash) string { return `"` + h.String() + `"` }

// wantsRange is false for HEAD, since ranges are defined for GET alone.
func wantsRange(c *fiber.Ctx, etag string) bool {
	ifRange := c.Get(fiber.HeaderIfRange)
	return c.Method() == fiber.MethodGet && c.Get(fiber.HeaderRange) != "" && (ifRange == "" || ifRange == etag)
}

// selectSpan decides which bytes to send, and sets the status and Content-Range to match.
func selectSpan(c *fiber.Ctx, size int64, etag string) (span, error) {
	whole := span{0, size}
	if !wantsRange(c, etag) {
		return whole, nil
	}
	total := strconv.FormatInt(size, 10)
	if size < 0 { // the bytes asked for are known to be there, but not how many follow
		size, total = math.MaxInt64, "*"
	}
	part, err := parseRange(c.Get(fiber.HeaderRange), size)
	if err != nil && total != "*" {
		c.Set(fiber.HeaderContentRange, fmt.Sprintf("bytes */%d", size))
	}
	if part == nil {
		return whole, err
	}
	c.Status(fiber.StatusPartialContent)
	c.Set(fiber.HeaderContentRange, fmt.Sprintf("bytes %d-%d/%s", part.start, part.start+part.length-1, total))
	return *part, nil
}

func (s *Server) setBlobHeaders(c *fiber.Ctx, info cache.Info, etag string, verified bool) {
	c.Set(fiber.HeaderContentType, info.Type)
	c.Set(fiber.HeaderAcceptRanges, "bytes")
	c.Set(fiber.HeaderETag, etag)
	if !mediatype.Inert(info.Type) {
		c.Set(fiber.HeaderContentSecurityPolicy, "sandbox")
	}
	if !verified {
		c.Set(fiber.HeaderCacheControl, "no-store")
		return
	}
	life := maxCacheAge
	if !info.Ends.IsZero() {
		life = max(min(life, info.Ends.Sub(s.options.Now())), 0)
		c.Set("Sunset", info.Ends.UTC().Format(http.TimeFormat))
	}
	c.Set(fiber.HeaderCacheControl, "public, max-age="+strconv.Itoa(int(life.Seconds()))+", immutable")
}
