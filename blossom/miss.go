package blossom

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/pubkey"
	"github.com/drupe-cache/drupe/upstream"
)

// maxPrefix is the longest first part of a blob of unknown size that is waited for. A longer one gets the whole.
const maxPrefix = 1 << 20

var errNeverArrived = httperr.New(fiber.StatusBadGateway, "the source gave no length, and its blob did not arrive whole")

// getMissing answers for a blob that the store lacks, given what the store said.
func (s *Server) getMissing(ctx *fasthttp.RequestCtx, name blobName, notFound error) error {
	httpconn.ExchangeOf(ctx).Source = httpconn.SourceMiss
	if !s.store.InBucket(name.hash) { // else it is ours, and a read of it no more limited than a hit
		if err := s.limitRate(ctx); err != nil {
			return err
		}
	}
	s.options.Meter.Misses.Add(1)
	if errors.Is(notFound, cache.ErrBlocked) || s.options.Upstream == nil {
		return notFound
	}
	object, err := s.store.Locate(s.aborted, name.hash)
	if err == nil {
		err = s.sendFromUpstream(ctx, upstream.Request{Hash: name.hash, Object: object})
	}
	if !errors.Is(err, cache.ErrNotFound) {
		return err
	}
	request := parseMiss(ctx, name)
	ignored, err := s.admitHints(&request)
	if err != nil {
		return err
	}
	err = s.sendFromUpstream(ctx, request)
	if redirect, ok := errors.AsType[*upstream.Redirect](err); ok {
		header := &ctx.Response.Header
		setCommonHeaders(header)
		header.Set(fiber.HeaderCacheControl, "no-store")
		header.Set(fiber.HeaderLocation, redirect.URL)
		header.SetStatusCode(fiber.StatusTemporaryRedirect)
		return nil
	}
	if errors.Is(err, upstream.ErrNotFound) {
		err = fmt.Errorf("%w, and %w", cache.ErrNotFound, err)
	}
	if ignored && errors.Is(err, cache.ErrNotFound) {
		err = fmt.Errorf("%w; this server does not follow hints", err)
	}
	return err
}

// parseMiss skips a malformed hint, which should not cost a client its good ones. It
// copies each string, since the fetch outlives the request and fasthttp uses its memory again.
func parseMiss(ctx *fasthttp.RequestCtx, name blobName) upstream.Request {
	request := upstream.Request{
		Hash:      name.hash,
		Extension: strings.Clone(name.extension),
		Via:       string(bytes.Join(ctx.Request.Header.PeekAll("CDN-Loop"), []byte(", "))),
	}
	query := ctx.Request.URI().QueryArgs()
	for _, hint := range append(query.PeekMulti("origin"), query.PeekMulti("xs")...) {
		request.Hints = append(request.Hints, string(hint))
	}
	for _, text := range query.PeekMulti("as") {
		if author, err := pubkey.Parse(string(text)); err == nil {
			request.Authors = append(request.Authors, author)
		}
	}
	if size, ok := httpparse.Decimal(string(query.Peek("sz")), math.MaxInt64); ok {
		request.Size = size
	}
	return request
}

func (s *Server) sendFromUpstream(ctx *fasthttp.RequestCtx, request upstream.Request) error {
	if ctx.IsHead() {
		info, err := s.options.Upstream.Probe(s.aborted, request)
		if err == nil {
			_, _, err = s.prepareAnswer(ctx, &info, request.Object != nil)
		}
		return err
	}
	stream, err := s.fetch(ctx, request)
	// Nothing has been sent. By now the blob may be held, or its source known to be wrong or over the cap.
	if errors.Is(err, errNeverArrived) {
		stream, err = s.fetch(ctx, request)
	}
	if err != nil {
		return err
	}
	info, verified := stream.Info()
	part, hasBody, err := s.prepareAnswer(ctx, &info, verified)
	if !hasBody {
		_ = stream.Close()
		return err
	}
	s.streamBody(ctx, stream.Open(part.Start, part.Length), stream, part.Length)
	ctx.Response.ImmediateHeaderFlush = !verified
	return nil
}

func (s *Server) fetch(ctx *fasthttp.RequestCtx, request upstream.Request) (*upstream.Stream, error) {
	stream, err := s.options.Upstream.Fetch(s.aborted, request)
	if err != nil {
		return nil, err
	}
	if info, _ := stream.Info(); info.Size < 0 {
		if err := copeWithoutSize(ctx, stream, request.Hash); err != nil {
			_ = stream.Close()
			return nil, err
		}
	}
	return stream, nil
}

// copeWithoutSize is for a source that gave no length. It waits for as little as the
// request needs, and takes away a Range that it is better to answer with the whole blob.
func copeWithoutSize(ctx *fasthttp.RequestCtx, stream *upstream.Stream, h cache.Hash) error {
	// HTTP/1.0 has no chunks, so without a length a cut connection would pass for the end.
	ranged, needsLength := wantsRange(ctx, h), !ctx.Request.Header.IsHTTP11()
	if !ranged && !needsLength {
		return nil
	}
	stream.Measure()
	if info, _ := stream.Info(); info.Size >= 0 {
		return nil
	}
	needed := int64(math.MaxInt64)
	if !needsLength {
		part, _ := httpparse.Range(headerOf(ctx, fiber.HeaderRange), math.MaxInt64)
		if part == nil {
			return nil
		}
		if part.Start == 0 && part.Length > maxPrefix {
			ctx.Request.Header.Del(fiber.HeaderRange)
			return nil
		}
		needed = part.Start + part.Length
	}
	switch err := stream.Await(needed); {
	case err == nil:
	case errors.Is(err, cache.ErrNoSpace) && !needsLength:
		ctx.Request.Header.Del(fiber.HeaderRange)
	default:
		return errNeverArrived
	}
	return nil
}
