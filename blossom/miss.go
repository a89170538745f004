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
	"github.com/drupe-cache/drupe/internal/pubkey"
	"github.com/drupe-cache/drupe/upstream"
)

// maxPrefix is the longest first part of a blob of unknown size that is waited for. A longer one gets the whole.
const maxPrefix = 1 << 20

var errNeverArrived = refuse(fiber.StatusBadGateway, "the source gave no length, and its blob did not arrive whole")

// getMissing answers for a blob that the store lacks, given what the store said.
func (s *Server) getMissing(c *fiber.Ctx, h cache.Hash, extension string, notFound error) error {
	exchangeOf(c.Context()).source = sourceMiss
	if err := s.limitRate(c.Context()); err != nil {
		return err
	}
	s.options.Meter.Misses.Add(1)
	if errors.Is(notFound, cache.ErrBlocked) || s.options.Upstream == nil {
		return notFound
	}
	request := parseMiss(c, h, extension)
	ignored, err := s.admitHints(&request)
	if err != nil {
		return err
	}
	blob, err := s.fromUpstream(c, request)
	if redirect, ok := errors.AsType[*upstream.Redirect](err); ok {
		c.Set(fiber.HeaderCacheControl, "no-store")
		return c.Redirect(redirect.URL, fiber.StatusTemporaryRedirect)
	}
	if errors.Is(err, upstream.ErrNotFound) {
		err = fmt.Errorf("%w, and %w", cache.ErrNotFound, err)
	}
	if ignored && errors.Is(err, cache.ErrNotFound) {
		err = fmt.Errorf("%w; this server does not follow hints", err)
	}
	if err != nil {
		return err
	}
	return s.send(c, blob)
}

// parseMiss skips a malformed hint, which should not cost a client its good ones. It
// copies each string, since the fetch outlives the request and fasthttp uses its memory again.
func parseMiss(c *fiber.Ctx, h cache.Hash, extension string) upstream.Request {
	request := upstream.Request{
		Hash:      h,
		Extension: strings.Clone(extension),
		Via:       string(bytes.Join(c.Request().Header.PeekAll("CDN-Loop"), []byte(", "))),
	}
	query := c.Request().URI().QueryArgs()
	for _, hint := range append(query.PeekMulti("origin"), query.PeekMulti("xs")...) {
		request.Hints = append(request.Hints, string(hint))
	}
	for _, text := range query.PeekMulti("as") {
		if author, err := pubkey.Parse(string(text)); err == nil {
			request.Authors = append(request.Authors, author)
		}
	}
	if size, ok := parseUpTo(string(query.Peek("sz")), math.MaxInt64); ok {
		request.Size = size
	}
	return request
}

func (s *Server) fromUpstream(c *fiber.Ctx, request upstream.Request) (content, error) {
	if c.Method() == fiber.MethodHead {
		info, err := s.options.Upstream.Probe(s.aborted, request)
		return content{Info: info}, err
	}
	stream, err := s.fetch(c, request)
	// Nothing has been sent. By now the blob may be held, or its source known to be wrong or over the cap.
	if errors.Is(err, errNeverArrived) {
		stream, err = s.fetch(c, request)
	}
	if err != nil {
		return content{}, err
	}
	info, verified := stream.Info()
	return content{
		Info:     info,
		verified: verified,
		closer:   stream,
		open: func(part span) (io.Reader, error) {
			c.Response().ImmediateHeaderFlush = !verified
			return stream.Open(part.start, part.length), nil
		},
	}, nil
}

func (s *Server) fetch(c *fiber.Ctx, request upstream.Request) (*upstream.Stream, error) {
	stream, err := s.options.Upstream.Fetch(s.aborted, request)
	if err != nil {
		return nil, err
	}
	if info, _ := stream.Info(); info.Size < 0 {
		if err := copeWithoutSize(c, stream, etagOf(request.Hash)); err != nil {
			_ = stream.Close()
			return nil, err
		}
	}
	return stream, nil
}

// copeWithoutSize is for a source that gave no length. It waits for as little as the
// request needs, and takes away a Range that it is better to answer with the whole blob.
func copeWithoutSize(c *fiber.Ctx, stream *upstream.Stream, etag string) error {
	// HTTP/1.0 has no chunks, so without a length a cut connection would pass for the end.
	ranged, needsLength := wantsRange(c, etag), !c.Request().Header.IsHTTP11()
	if !ranged && !needsLength {
		return nil
	}
	stream.Measure()
	if info, _ := stream.Info(); info.Size >= 0 {
		return nil
	}
	needed := int64(math.MaxInt64)
	if !needsLength {
		part, _ := parseRange(c.Get(fiber.HeaderRange), math.MaxInt64)
		if part == nil {
			return nil
		}
		if part.start == 0 && part.length > maxPrefix {
			c.Request().Header.Del(fiber.HeaderRange)
			return nil
		}
		needed = part.start + part.length
	}
	switch err := stream.Await(needed); {
	case err == nil:
	case errors.Is(err, cache.ErrNoSpace) && !needsLength:
		c.Request().Header.Del(fiber.HeaderRange)
	default:
		return errNeverArrived
	}
	return nil
}
