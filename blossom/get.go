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

// blobName is "<sha256>[.<any extension>]". The extension is the request's memory.
type blobName struct {
	hash      cache.Hash
	extension string
}

func parseBlobName(text string) (name blobName, ok bool) {
	digits, extension, _ := strings.Cut(text, ".")
	h, ok := cache.ParseHash(digits)
	return blobName{h, extension}, ok
}

// plainRead recognizes the usual form of a read, which is spared the router.
func plainRead(ctx *fasthttp.RequestCtx) (blobName, bool) {
	text, rooted := strings.CutPrefix(utils.UnsafeString(ctx.URI().PathOriginal()), "/")
	name, ok := parseBlobName(text)
	return name, ok && rooted && !strings.Contains(name.extension, "/") && (ctx.IsGet() || ctx.IsHead())
}

func (s *Server) routeRead(c *fiber.Ctx) error {
	name, ok := parseBlobName(c.Params("name"))
	if !ok {
		return errNoRoute
	}
	return s.read(c.Context(), name)
}

// read answers GET and HEAD. For a blob in the hot tier it allocates nothing.
func (s *Server) read(ctx *fasthttp.RequestCtx, name blobName) error {
	loan, err := s.store.Borrow(name.hash)
	if errors.Is(err, cache.ErrNotFound) {
		return s.getMissing(ctx, name, err)
	}
	if err != nil {
		return err
	}
	c := httpconn.Of(ctx)
	c.Exchange.Source = httpconn.SourceHit
	if s.options.Meter.Hits.Add(1); ctx.IsGet() {
		loan.Visit()
	}
	part, hasBody, err := s.prepareAnswer(ctx, &loan.Info, true)
	switch {
	case !hasBody:
		loan.Return()
	case part.Length > s.maxSizedBody:
		s.streamBody(ctx, io.NewSectionReader(loan.File, part.Start, part.Length), returner{loan}, part.Length)
	default:
		c.AttachBlob(&ctx.Response, loan, part)
	}
	return err
}

type returner struct{ *cache.Loan }

func (r returner) Close() error {
	r.Return()
	return nil
}

func (s *Server) streamBody(ctx *fasthttp.RequestCtx, body io.Reader, closer io.Closer, length int64) {
	announced := length
	if length > s.maxSizedBody {
		announced = -1
	}
	ctx.Response.SetBodyStream(httpconn.Of(ctx).StreamedBody(body, closer, length), int(announced))
}
