package blossom

import (
	"crypto/sha256"
	"fmt"
	"math"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/clientip"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// maxRangesShown is how many ranges Upload-Ranges lists. It keeps a response's headers within the 4
// KiB that nginx takes by default.
const maxRangesShown = 100

// requiredSize parses a header that must hold a number of bytes. meaning explains the header in the
// refusal.
func requiredSize(header *fasthttp.RequestHeader, name, meaning string) (int64, error) {
	size, ok := httpparse.Decimal(string(header.Peek(name)), math.MaxInt64)
	if !ok {
		return 0, httperr.New(fiber.StatusBadRequest, "a chunk needs %s: %s", name, meaning)
	}
	return size, nil
}

// permitChunk checks the headers of PATCH /upload: the token, the chunk's place in its blob, the
// size limits, and whether the store would take the blob and the chunk.
func (s *Server) permitChunk(ctx *fasthttp.RequestCtx) (*permit, error) {
	header := &ctx.Request.Header
	p, err := s.permitStoring(header, s.options.Upload, "uploads")
	if err != nil {
		return nil, err
	}
	if p.declared.hash == nil {
		return nil, httperr.New(fiber.StatusBadRequest, "a chunk needs X-SHA-256: the hash of the whole blob")
	}
	c := &p.chunk
	if c.Size, err = requiredSize(header, "Upload-Length", "the number of bytes in the whole blob"); err != nil {
		return nil, err
	}
	if c.Offset, err = requiredSize(header, "Upload-Offset", "the number of bytes that come before it"); err != nil {
		return nil, err
	}
	c.Hash, c.Type, c.Claim, c.Sender = *p.declared.hash, string(header.Peek("Upload-Type")), s.claimFor(p), s.senderOf(ctx, p)
	c.Afresh = strings.EqualFold(string(header.Peek("Upload-Expiration")), "none")
	client := s.clientOf(ctx)
	c.Listed, c.Address = !c.Claim.Unlisted, clientip.Network(client).String()
	if !clientip.IsPrivate(client) && !c.Listed {
		c.Client = c.Address
	}
	if err = s.checkUploadSize(c.Size); err == nil {
		err = s.checkChunkSize(c, p.declared.size)
	}
	if err == nil {
		err = s.store.AdmitClaim(c.Claim, c.Size, c.Hash)
	}
	if err == nil {
		err = s.store.AdmitChunk(*c)
	}
	return p, err
}

// senderOf returns the identity that an unfinished chunked upload belongs to. That is the token's
// signer or, for an unsigned upload, a hash of the client's network address.
func (s *Server) senderOf(ctx *fasthttp.RequestCtx, p *permit) cache.Owner {
	if p.token != nil {
		return p.token.Signer
	}
	return sha256.Sum256(fmt.Append(nil, "unsigned ", clientip.Network(s.clientOf(ctx))))
}

// checkChunkSize refuses a chunk of size bytes that is over MaxChunkBytes, or would end past the
// end of its blob.
func (s *Server) checkChunkSize(c *cache.Chunk, size int64) error {
	if limit := s.options.MaxChunkBytes; limit > 0 && size > limit {
		return httperr.New(fiber.StatusRequestEntityTooLarge, "the chunk is larger than this server's limit of %s", bytesize.Format(limit))
	}
	if size > c.Size-c.Offset {
		return httperr.New(fiber.StatusBadRequest, "the chunk at Upload-Offset %d ends past the Upload-Length of %d", c.Offset, c.Size)
	}
	return nil
}

// uploadChunk answers PATCH /upload, which stores one chunk of a resumable upload. The response is
// 204 with the ranges received so far, or the blob's descriptor once the blob is whole.
func (s *Server) uploadChunk(c *fiber.Ctx) error {
	p, err := permitOnce(c.Context(), s.permitChunk)
	if err != nil {
		return err
	}
	if c.Context().RequestBodyStream() == nil && p.chunk.Size > 0 {
		return errLengthRequired
	}
	writer, err := s.store.OpenChunk(p.chunk)
	if err != nil {
		return err
	}
	defer writer.Close()
	if err := s.copyMeteredBody(writer, c.Context(), func(size int64) error { return s.checkChunkSize(&p.chunk, size) }); err != nil {
		return err
	}
	receipt, err := writer.Commit()
	switch {
	case err != nil:
		return err
	case receipt.Blob == nil:
		setUploadRanges(c, receipt.Held)
		c.Status(fiber.StatusNoContent)
		return nil
	}
	d := s.describeStored(*receipt.Blob)
	if receipt.Claimed {
		s.recordStored("uploaded", p.chunk.Claim, receipt.Created, d)
	}
	return c.JSON(d) // never 201, which nostube takes for a failure
}

// setUploadRanges sets the Upload-Ranges header to the parts of an unfinished upload that the
// server has, if any, up to maxRangesShown of them. Each range is named by its first and last byte,
// as in Range.
func setUploadRanges(c *fiber.Ctx, held []cache.Span) {
	var ranges []string
	for _, part := range held[:min(len(held), maxRangesShown)] {
		ranges = append(ranges, fmt.Sprintf("%d-%d", part.Start, part.End-1))
	}
	if ranges != nil {
		c.Set("Upload-Ranges", strings.Join(ranges, ","))
	}
}
