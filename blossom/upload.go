package blossom

import (
	"crypto/sha256"
	"math"
	"slices"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

var errNoFraming = httperr.New(fiber.StatusLengthRequired, "send the body with a Content-Length, or chunked")

// uploadHints is what a client says about a blob before sending it.
type uploadHints struct {
	hash    *cache.Hash
	size    int64
	expires time.Time
}

// permit is the verdict on an upload's headers, given once when the request starts.
type permit struct {
	hints uploadHints
	// token is nil for an unsigned upload to an open server.
	token *auth.Token
	// chunk is set for PATCH alone.
	chunk cache.Chunk
}

func parseUploadHints(header *fasthttp.RequestHeader, now time.Time) (hints uploadHints, err error) {
	if text := header.Peek("X-SHA-256"); len(text) > 0 {
		h, ok := cache.ParseHash(string(text))
		if !ok {
			return hints, httperr.New(fiber.StatusBadRequest, "X-SHA-256 must be 64 hex digits")
		}
		hints.hash = &h
	}
	if hints.size, err = declaredSize(header); err != nil {
		return hints, err
	}
	if text := header.Peek("X-Expiration"); len(text) > 0 {
		seconds, ok := httpparse.Decimal(string(text), math.MaxInt64)
		if !ok || seconds > httpparse.MaxUnixTime { // as a time in milliseconds is
			return hints, httperr.New(fiber.StatusBadRequest, "X-Expiration must be a time in Unix seconds")
		}
		if seconds <= now.Unix() {
			return hints, httperr.New(fiber.StatusBadRequest, "X-Expiration is in the past; the server's time is %d", now.Unix())
		}
		hints.expires = time.Unix(seconds, 0)
	}
	return hints, nil
}

// declaredSize is 0 where none is given.
func declaredSize(header *fasthttp.RequestHeader) (int64, error) {
	if !header.IsHead() {
		return int64(max(header.ContentLength(), 0)), nil
	}
	text := header.Peek("X-Content-Length")
	if len(text) == 0 {
		return 0, nil
	}
	size, ok := httpparse.Decimal(string(text), math.MaxInt64)
	if !ok {
		return 0, httperr.New(fiber.StatusBadRequest, "X-Content-Length must be a number of bytes")
	}
	return size, nil
}

// permitStoring is the policy that uploads and mirrors share.
func (s *Server) permitStoring(header *fasthttp.RequestHeader, mode Mode, feature string) (*permit, error) {
	hints, err := parseUploadHints(header, s.options.Now())
	if err != nil {
		return nil, err
	}
	t, err := s.admitUploader(header, mode, feature)
	if err == nil && t != nil && hints.hash != nil {
		err = t.CheckBlob(*hints.hash)
	}
	if err != nil {
		return nil, err
	}
	return &permit{hints: hints, token: t}, nil
}

// permitUpload is the policy that HEAD and PUT /upload share.
func (s *Server) permitUpload(ctx *fasthttp.RequestCtx) (*permit, error) {
	p, err := s.permitStoring(&ctx.Request.Header, s.options.Upload, "uploads")
	if err == nil {
		err = s.checkUploadSize(p.hints.size)
	}
	if err == nil {
		err = s.store.AdmitClaim(s.claimFor(p), p.hints.size, p.blobs()...)
	}
	if err == nil {
		err = s.store.Admit(p.hints.size)
	}
	return p, err
}

// blobs returns those that the headers allow, or none if they allow any.
func (p *permit) blobs() []cache.Hash {
	switch {
	case p.hints.hash != nil:
		return []cache.Hash{*p.hints.hash}
	case p.token != nil:
		return p.token.Blobs()
	}
	return nil
}

func (s *Server) checkUploadSize(size int64) error {
	if limit := s.options.MaxUploadBytes; limit > 0 && size > limit {
		return httperr.New(fiber.StatusRequestEntityTooLarge, "the blob is larger than this server's limit of %s", bytesize.Format(limit))
	}
	return nil
}

// checkHash says whether the permit covers the bytes that came.
func (p *permit) checkHash(h cache.Hash) error {
	if p.hints.hash != nil && *p.hints.hash != h {
		return httperr.New(fiber.StatusConflict, "the body's SHA-256 is %s, which is not the X-SHA-256", h)
	}
	if p.token != nil {
		return p.token.CheckBlob(h)
	}
	return nil
}

func (p *permit) namesEmptyBlob() bool {
	return (p.hints.hash != nil || p.token != nil) && p.checkHash(sha256.Sum256(nil)) == nil
}

func (s *Server) claimFor(p *permit) cache.Claim {
	claim := cache.Claim{Expires: p.hints.expires}
	if p.token != nil && !s.options.ForgetUploaders {
		if claim.Owner = p.token.Signer; !slices.Contains(s.options.Allowed, claim.Owner) {
			claim.Quota = s.options.MaxUserBytes
		}
	}
	return claim
}

func (s *Server) checkUpload(c *fiber.Ctx) error {
	c.Set(fiber.HeaderCacheControl, "no-store")
	p, err := s.permitUpload(c.Context())
	if p != nil && len(p.blobs()) == 1 { // also with a refusal, which may not hold for the part that is left
		showHeld(c, s.store.Held(s.senderOf(c.Context(), p), p.blobs()[0]))
	}
	return err
}

func (s *Server) upload(c *fiber.Ctx) error {
	p, err := permitOnce(c.Context(), s.permitUpload)
	if err != nil {
		return err
	}
	// HTTP takes a body with no framing as empty, though its sender seldom means that.
	if c.Context().RequestBodyStream() == nil && !p.namesEmptyBlob() {
		return errNoFraming
	}
	writer, err := s.store.Create()
	if err != nil {
		return err
	}
	defer writer.Close()
	if err := s.receive(writer, c.Context(), p, p.blobs()); err != nil {
		return err
	}
	claim, h := s.claimFor(p), writer.Sum()
	if err := p.checkHash(h); err != nil {
		return err
	}
	info, created, err := writer.Commit(h, c.Get(fiber.HeaderContentType), &claim)
	if err != nil {
		return err
	}
	return s.acknowledge(c, "uploaded", claim, created, s.describeWithTags(info, writer))
}

// receive copies a body for as long as it stays within the limits.
func (s *Server) receive(writer *cache.Writer, ctx *fasthttp.RequestCtx, p *permit, oneOf []cache.Hash) error {
	claim := s.claimFor(p)
	return s.copyBlob(writer, ctx, func(size int64) error {
		if err := s.checkUploadSize(size); err != nil || size <= p.hints.size {
			return err
		}
		return s.store.AdmitClaim(claim, size, oneOf...) // for a body that gave no length
	})
}

func (s *Server) acknowledge(c *fiber.Ctx, what string, claim cache.Claim, created bool, d descriptor) error {
	s.noteStored(what, claim, created, d)
	if created {
		c.Status(fiber.StatusCreated)
	}
	return c.JSON(d)
}

func (s *Server) noteStored(what string, claim cache.Claim, created bool, d descriptor) {
	s.options.Meter.Uploads.Add(1)
	event := s.options.Log.Info().Str("blob", d.SHA256).Int64("size", d.Size).Str("type", d.Type).Bool("new", created)
	if claim.Owner != (cache.Owner{}) {
		event = event.Str("by", hexOfKey(claim.Owner))
	}
	event.Msg(what)
}
