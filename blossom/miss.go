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

// maxAwaitedPrefix is the longest range from byte 0 of a blob of unknown size that is waited for. A
// request for a longer one gets the whole blob.
const maxAwaitedPrefix = 1 << 20

// errIncompleteFetch means that a request waited for the bytes of a blob of unknown size, and the
// download failed.
var errIncompleteFetch = httperr.New(fiber.StatusBadGateway, "the source gave no length, and its blob did not arrive whole")

// errClientLeft is what the access log and the metrics get for a miss that its client reset. The
// status is nginx's for the same, and is never sent.
var errClientLeft = httperr.New(499, "the client left before a source answered")

// serveMiss answers a GET or HEAD of a blob that the local store lacks. It tries the bucket, then
// the upstream servers and the request's hints, and may answer with a redirect. notFound is the
// local store's error, which is returned if the blob is blocked or there is no fetcher.
func (s *Server) serveMiss(ctx *fasthttp.RequestCtx, name blobName, notFound error) error {
	httpconn.ExchangeOf(ctx).Source = httpconn.SourceMiss
	if !s.store.InBucket(name.hash) { // a blob in our own bucket is, like a hit, not rate-limited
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
	ignored, err := s.filterHints(&request)
	if err != nil {
		return err
	}
	if s.hintMode() != Off {
		request.Client = s.fetchingClient(ctx)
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
		err = fmt.Errorf("%w, and %w", notFound, err)
	} else if errors.Is(err, cache.ErrNotFound) && errors.Unwrap(notFound) != nil {
		err = notFound // it says why, as for a damaged file
	}
	if ignored && errors.Is(err, cache.ErrNotFound) {
		err = fmt.Errorf("%w; this server does not follow hints", err)
	}
	return err
}

// parseMiss builds the upstream request from the query's hints and the CDN-Loop header. It skips a
// malformed hint, which should not cost a client its good ones. It copies each string, since the
// fetch outlives the request and fasthttp reuses the request's memory.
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

// sendFromUpstream answers with a blob from the fetcher. HEAD only asks a source about the blob.
// GET streams the bytes as they arrive. Either stops waiting if an HTTP/2 client resets the request,
// so that the connection has room for the next.
func (s *Server) sendFromUpstream(ctx *fasthttp.RequestCtx, request upstream.Request) (err error) {
	wanted := httpconn.Of(ctx).Context()
	defer func() {
		if err != nil && wanted.Err() != nil && s.aborted.Err() == nil {
			err = errClientLeft
		}
	}()
	if ctx.IsHead() {
		info, err := s.options.Upstream.Probe(wanted, request)
		if err == nil {
			_, _, err = s.prepareBlobResponse(ctx, &info, request.Object != nil)
		}
		return err
	}
	stream, err := s.fetch(ctx, request)
	// Nothing has been sent, so try once more. By now the blob may be stored, or its source may be
	// known to be wrong or over the size limit.
	if errors.Is(err, errIncompleteFetch) {
		stream, err = s.fetch(ctx, request)
	}
	if err != nil {
		return err
	}
	info, verified := stream.Info()
	part, hasBody, err := s.prepareBlobResponse(ctx, &info, verified)
	if stream.PassesOnHints() && err == nil {
		askToRevalidate(ctx)
	}
	if !hasBody {
		_ = stream.Close()
		return err
	}
	if data := stream.Bytes(); data != nil {
		httpconn.Of(ctx).AttachBytes(&ctx.Response, data, part, stream)
		return nil
	}
	s.streamBody(ctx, stream.Open(part.Start, part.Length), stream, part.Length)
	ctx.Response.ImmediateHeaderFlush = !verified
	return nil
}

// fetch starts or joins a download, and returns its stream once the response's headers can be
// written. The caller must close the stream.
func (s *Server) fetch(ctx *fasthttp.RequestCtx, request upstream.Request) (*upstream.Stream, error) {
	stream, err := s.options.Upstream.Fetch(httpconn.Of(ctx).Context(), request)
	if err != nil {
		return nil, err
	}
	if info, _ := stream.Info(); info.Size < 0 {
		if err := handleUnknownSize(ctx, stream, request.Hash); err != nil {
			_ = stream.Close()
			return nil, err
		}
	}
	return stream, nil
}

// handleUnknownSize prepares a ranged or HTTP/1.0 request for a source that gave no length. It
// tries to learn the size, and otherwise waits for as few bytes as the request needs. It deletes
// the Range header where the whole blob is the better response. It returns errIncompleteFetch if
// the wait fails.
func handleUnknownSize(ctx *fasthttp.RequestCtx, stream *upstream.Stream, h cache.Hash) error {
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
		if part.Start == 0 && part.Length > maxAwaitedPrefix {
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
		return errIncompleteFetch
	}
	return nil
}
