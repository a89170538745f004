package blossom

import (
	"errors"
	"io"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/gofiber/fiber/v2/utils"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/cache"
)

// blobName is a parsed "<sha256>[.<any extension>]". The extension points into the request's
// memory, and must be copied to outlive the request.
type blobName struct {
	hash      cache.Hash
	extension string
}

// parseBlobName parses a path segment. ok is false if the part before the first dot is not a
// SHA-256 in hex.
func parseBlobName(text string) (name blobName, ok bool) {
	digits, extension, _ := strings.Cut(text, ".")
	h, ok := cache.ParseHash(digits)
	return blobName{h, extension}, ok
}

// matchBlobRead reports whether the request is a GET or HEAD of /<sha256>[.ext] in its usual form,
// which needs no router, and returns the blob's name.
func matchBlobRead(ctx *fasthttp.RequestCtx) (blobName, bool) {
	text, rooted := strings.CutPrefix(utils.UnsafeString(ctx.URI().PathOriginal()), "/")
	name, ok := parseBlobName(text)
	return name, ok && rooted && !strings.Contains(name.extension, "/") && (ctx.IsGet() || ctx.IsHead())
}

// getBlob answers the reads of blobs that matchBlobRead did not match, such as those with an extra
// slash.
func (s *Server) getBlob(c *fiber.Ctx) error {
	name, ok := parseBlobName(c.Params("name"))
	if !ok {
		return errNoRoute
	}
	return s.serveBlob(c.Context(), name)
}

// serveBlob answers GET and HEAD of a blob from the local store, and passes a miss to serveMiss.
// For a blob in the hot tier it allocates nothing. Whatever a hit must do belongs both here and in
// serveFast.
func (s *Server) serveBlob(ctx *fasthttp.RequestCtx, name blobName) error {
	loan, err := s.store.Borrow(name.hash)
	if errors.Is(err, cache.ErrNotFound) {
		return s.serveMiss(ctx, name, err)
	}
	if err != nil {
		return err
	}
	c := httpconn.Of(ctx)
	c.Exchange.Source = httpconn.SourceHit
	if s.options.Meter.Hits.Add(1); ctx.IsGet() {
		loan.Visit()
	}
	hinted := len(ctx.URI().QueryString()) > 0 && s.passesOnHints(loan) && s.rememberPlaylist(ctx, name)
	part, hasBody, err := s.prepareBlobResponse(ctx, &loan.Info, true)
	if hinted && err == nil {
		askToRevalidate(ctx)
	}
	switch {
	case !hasBody:
		loan.Return()
	case part.Length > s.maxSizedBody:
		s.streamBody(ctx, io.NewSectionReader(loan.File, part.Start, part.Length), loanCloser{loan}, part.Length)
	default:
		c.AttachBlob(&ctx.Response, loan, part)
	}
	return err
}

// loanCloser is an io.Closer that returns a loan to the store.
type loanCloser struct{ *cache.Loan }

func (r loanCloser) Close() error {
	r.Return()
	return nil
}

// streamBody makes length bytes of body the response's body, sent as they can be read. length is -1
// if it is not known. closer is closed when the response ends. A body that is longer than
// maxSizedBody is sent with no Content-Length.
func (s *Server) streamBody(ctx *fasthttp.RequestCtx, body io.Reader, closer io.Closer, length int64) {
	announced := length
	if length > s.maxSizedBody {
		announced = -1
	}
	ctx.Response.SetBodyStream(httpconn.Of(ctx).StreamedBody(body, closer, length), int(announced))
}
