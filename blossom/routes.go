package blossom

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
)

// addRoutes registers every route. The order matters, since the first match wins.
func (s *Server) addRoutes() {
	ok := func(*fiber.Ctx) error { return nil }
	s.app.Head("/", ok)
	s.app.Get("/healthz", func(c *fiber.Ctx) error { return sendText(c, "ok") })
	s.app.Options("/*", s.preflight)

	s.app.Head("/upload", s.headUpload)
	s.app.Put("/upload", s.upload)
	s.app.Patch("/upload", s.uploadChunk)
	s.app.All("/upload", methodNotAllowed)
	s.app.Put("/mirror", s.mirror)
	s.app.All("/mirror", methodNotAllowed)
	s.app.Put("/report", s.report)
	s.app.All("/report", methodNotAllowed)
	s.app.All("/media", func(*fiber.Ctx) error {
		return httperr.New(fiber.StatusNotFound, "this server does not optimize media; use PUT /upload")
	})
	s.app.Get("/_upstream", s.describeUpstreams)
	s.app.Get("/_trust/:key?", s.describeTrust)
	s.app.Post("/_guest", s.signForGuest)
	s.addAdminRoutes()
	s.addShareRoutes()
	if s.options.Routes != nil {
		s.options.Routes(s.app)
	}
	s.app.Get("/", s.home)
	s.app.Get("/list/:pubkey?", s.list)
	s.app.Get("/:name", s.getBlob)
	s.app.Delete("/:name", s.deleteBlob)
	// 404, and not Fiber's 405, is what tells a client to try another way.
	s.app.Use(func(*fiber.Ctx) error { return errNoRoute })
}

// home answers GET /, unless Options.Routes has taken that over.
func (s *Server) home(c *fiber.Ctx) error {
	if s.options.DisableHomepage {
		return httperr.New(fiber.StatusNotFound, "the homepage is turned off")
	}
	return sendText(c, "This is Drupe, a Blossom server. Give your Nostr client the address "+s.baseURL)
}

// sendText answers with one line of plain text.
func sendText(c *fiber.Ctx, line string) error {
	c.Set(fiber.HeaderContentType, fiber.MIMETextPlainCharsetUTF8)
	return c.SendString(line + "\n")
}

// sendUncachedJSON answers with value as JSON, which no cache may keep.
func sendUncachedJSON(c *fiber.Ctx, value any) error {
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.JSON(value)
}

// preflight answers OPTIONS on any path with the CORS headers. On /upload it also gives the largest
// chunk size, if there is a limit.
func (s *Server) preflight(c *fiber.Ctx) error {
	if s.options.MaxChunkBytes > 0 && hasPath(c.Context(), "upload") {
		c.Set("Max-Chunk-Size", strconv.FormatInt(s.options.MaxChunkBytes, 10))
	}
	c.Set(fiber.HeaderAccessControlAllowHeaders, "Authorization, *")
	c.Set(fiber.HeaderAccessControlAllowMethods, methodList)
	c.Set(fiber.HeaderAccessControlMaxAge, "86400")
	c.Set(fiber.HeaderAllow, allowedMethods(c))
	c.Status(fiber.StatusNoContent)
	return nil
}

// methodNotAllowed answers 405 on a route that takes PUT, for a method that the route lacks.
func methodNotAllowed(c *fiber.Ctx) error {
	c.Set(fiber.HeaderAllow, allowedMethods(c))
	return httperr.New(fiber.StatusMethodNotAllowed, "this route takes PUT")
}

// allowedMethods returns the value of the Allow header for the request's path.
func allowedMethods(c *fiber.Ctx) string {
	switch {
	case hasPath(c.Context(), "upload"):
		return "HEAD, PUT, PATCH, OPTIONS"
	case hasPath(c.Context(), "mirror"), hasPath(c.Context(), "report"):
		return "PUT, OPTIONS"
	case hasPath(c.Context(), "_guest"):
		return "POST, OPTIONS"
	case hasPathPrefix(c.Context(), sharesPrefix):
		return "GET, HEAD, POST, PUT, DELETE, OPTIONS"
	}
	return "GET, HEAD, DELETE, OPTIONS"
}

// hasPath reports whether the request's path is /route. Like the router, it ignores case and
// slashes at either end.
func hasPath(ctx *fasthttp.RequestCtx, route string) bool {
	return bytes.EqualFold(bytes.Trim(ctx.Path(), "/"), []byte(route))
}

// hasPathPrefix reports whether the request's path is /route, or lies below it.
func hasPathPrefix(ctx *fasthttp.RequestCtx, route string) bool {
	first, _, _ := bytes.Cut(bytes.TrimLeft(ctx.Path(), "/"), []byte("/"))
	return bytes.EqualFold(first, []byte(route))
}

// setCommonHeaders sets the CORS and nosniff headers that every response has.
func setCommonHeaders(header *fasthttp.ResponseHeader) {
	header.Set(fiber.HeaderAccessControlAllowOrigin, "*")
	header.Set(fiber.HeaderAccessControlExposeHeaders, exposedHeaders)
	header.Set(fiber.HeaderXContentTypeOptions, "nosniff")
}

// wrapHandler returns the handler that fasthttp calls. Around Fiber's router, it does what every
// request needs, also one that Fiber would answer by itself: panic recovery, the rate limit on
// writes, the common headers, and recording the response. A read of a blob in its usual form skips
// the router.
func (s *Server) wrapHandler(route fasthttp.RequestHandler) fasthttp.RequestHandler {
	methods := s.app.Config().RequestMethods
	return func(ctx *fasthttp.RequestCtx) {
		defer func() {
			if s.recordResponse(ctx); bodyUnread(ctx) || len(ctx.Request.Header.RawHeaders())+len(ctx.RequestURI()) > maxKeepAliveHeaderBytes {
				httpconn.CloseAfterResponse(ctx)
			}
		}()
		defer s.recoverPanic(ctx)
		if name, ok := matchBlobRead(ctx); ok {
			if err := s.serveBlob(ctx, name); err != nil {
				s.writeError(ctx, err)
			}
			return
		}
		if !slices.Contains(methods, string(ctx.Method())) {
			s.writeError(ctx, httperr.New(fiber.StatusNotImplemented, "the methods served here are %s", methodList))
			return
		}
		if uri := ctx.URI(); bytes.Contains(uri.PathOriginal(), []byte("//")) {
			uri.SetPathBytes(bytes.Clone(uri.Path())) // Fiber routes by the path as it was sent
		}
		if countsAsWrite(ctx) {
			if err := s.limitRate(ctx); err != nil {
				s.writeError(ctx, err)
				return
			}
		}
		setCommonHeaders(&ctx.Response.Header)
		route(ctx)
	}
}
