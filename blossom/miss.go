package blossom

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream"
)

// getMissing answers for a blob that the store lacks.
func (s *Server) getMissing(c *fiber.Ctx, h cache.Hash, extension string) error {
	via := string(bytes.Join(c.Request().Header.PeekAll("CDN-Loop"), []byte(", ")))
	// The fetch outlives this request, whose strings fasthttp will use again.
	blob, err := s.fromUpstream(c, upstream.Request{Hash: h, Extension: strings.Clone(extension), Via: via})
	if redirect, ok := errors.AsType[*upstream.Redirect](err); ok {
		c.Set(fiber.HeaderCacheControl, "no-store")
		return c.Redirect(redirect.URL, fiber.StatusTemporaryRedirect)
	}
	if errors.Is(err, upstream.ErrNotFound) {
		return fmt.Errorf("%w, and %w", cache.ErrNotFound, err)
	}
	if err != nil {
		return err
	}
	return s.send(c, blob)
}

func (s *Server) fromUpstream(c *fiber.Ctx, request upstream.Request) (content, error) {
	if c.Method() == fiber.MethodHead {
		info, err := s.options.Upstream.Probe(s.aborted, request)
		return content{Info: info, close: func() error { return nil }}, err
	}
	stream, err := s.options.Upstream.Fetch(s.aborted, request)
	if err != nil {
		return content{}, err
	}
	info, verified := stream.Info()
	// A range needs the length. So does HTTP/1.0, where a cut connection would pass for the end.
	if info.Size < 0 && (c.Get(fiber.HeaderRange) != "" || !c.Request().Header.IsHTTP11()) {
		if err := stream.Wait(); err != nil {
			_ = stream.Close()
			return content{}, refuse(fiber.StatusBadGateway, "the upstream server failed midway")
		}
		info, verified = stream.Info()
	}
	return content{
		Info:     info,
		verified: verified,
		close:    stream.Close,
		open: func(part span) (io.ReadCloser, error) {
			if part.length < 0 {
				part.length = math.MaxInt64
			}
			c.Response().ImmediateHeaderFlush = !verified
			return &directBody{io.LimitedReader{R: stream.From(part.start), N: part.length}, stream}, nil
		},
	}, nil
}
