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

// errLengthRequired refuses an upload that has neither a Content-Length nor a chunked body.
var errLengthRequired = httperr.New(fiber.StatusLengthRequired, "send the body with a Content-Length, or chunked")

// uploadHeaders is what a client declares about a blob before sending it. Each field is zero if it
// was not declared.
type uploadHeaders struct {
	hash    *cache.Hash
	size    int64
	expires time.Time
}

// permit is the result of checking the headers of a request with a body. The check is made once,
// when the request starts, so a token may expire during a long upload.
type permit struct {
	declared uploadHeaders
	// token is nil for an unsigned upload to an open server.
	token *auth.Token
	// chunk is set only for PATCH /upload.
	chunk cache.Chunk
}

// parseUploadHeaders parses X-SHA-256, the declared size and X-Expiration.
func parseUploadHeaders(header *fasthttp.RequestHeader, now time.Time) (declared uploadHeaders, err error) {
	if text := header.Peek("X-SHA-256"); len(text) > 0 {
		h, ok := cache.ParseHash(string(text))
		if !ok {
			return declared, httperr.New(fiber.StatusBadRequest, "X-SHA-256 must be 64 hex digits")
		}
		declared.hash = &h
	}
	if declared.size, err = declaredSize(header); err != nil {
		return declared, err
	}
	if text := header.Peek("X-Expiration"); len(text) > 0 {
		seconds, ok := httpparse.Decimal(string(text), math.MaxInt64)
		if !ok || seconds > httpparse.MaxUnixTime { // this catches a time in milliseconds
			return declared, httperr.New(fiber.StatusBadRequest, "X-Expiration must be a time in Unix seconds")
		}
		if seconds <= now.Unix() {
			return declared, httperr.New(fiber.StatusBadRequest, "X-Expiration is in the past; the server's time is %d", now.Unix())
		}
		declared.expires = time.Unix(seconds, 0)
	}
	return declared, nil
}

// declaredSize returns the size that the client declares: Content-Length or, for HEAD,
// X-Content-Length. It returns 0 if there is none.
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

// permitStoring makes the checks that uploads, chunks and mirrors have in common. It parses the
// headers, authorizes the signer under mode, and checks that the token names the X-SHA-256. feature
// is the plural noun for a refusal.
func (s *Server) permitStoring(header *fasthttp.RequestHeader, mode Mode, feature string) (*permit, error) {
	declared, err := parseUploadHeaders(header, s.options.Now())
	if err != nil {
		return nil, err
	}
	t, err := s.authorizeUploader(header, mode, feature)
	if err == nil && t != nil && declared.hash != nil {
		err = t.CheckBlob(*declared.hash)
	}
	if err != nil {
		return nil, err
	}
	return &permit{declared: declared, token: t}, nil
}

// permitUpload checks the headers of HEAD and PUT /upload: the token, the size limit, blocks, the
// quota and free space. It returns the permit even with a refusal, if that came after the token was
// accepted.
func (s *Server) permitUpload(ctx *fasthttp.RequestCtx) (*permit, error) {
	p, err := s.permitStoring(&ctx.Request.Header, s.options.Upload, "uploads")
	if err == nil {
		err = s.checkUploadSize(p.declared.size)
	}
	if err == nil {
		err = s.store.AdmitClaim(s.claimFor(p), p.declared.size, p.blobs()...)
	}
	if err == nil {
		err = s.store.Admit(p.declared.size)
	}
	return p, err
}

// blobs returns the hashes that the body may have, by X-SHA-256 or else by the token. It returns
// nil if neither names one.
func (p *permit) blobs() []cache.Hash {
	switch {
	case p.declared.hash != nil:
		return []cache.Hash{*p.declared.hash}
	case p.token != nil:
		return p.token.Blobs()
	}
	return nil
}

// checkUploadSize refuses a size over MaxUploadBytes.
func (s *Server) checkUploadSize(size int64) error {
	if limit := s.options.MaxUploadBytes; limit > 0 && size > limit {
		return httperr.New(fiber.StatusRequestEntityTooLarge, "the blob is larger than this server's limit of %s", bytesize.Format(limit))
	}
	return nil
}

// checkHash returns an error unless h, the hash of the bytes that came, agrees with X-SHA-256 and
// with the token. A request with neither passes for any hash.
func (p *permit) checkHash(h cache.Hash) error {
	if p.declared.hash != nil && *p.declared.hash != h {
		return httperr.New(fiber.StatusConflict, "the body's SHA-256 is %s, which is not the X-SHA-256", h)
	}
	if p.token != nil {
		return p.token.CheckBlob(h)
	}
	return nil
}

// namesEmptyBlob reports whether the client has named the hash of the empty blob, and so may mean
// to send no bytes.
func (p *permit) namesEmptyBlob() bool {
	return (p.declared.hash != nil || p.token != nil) && p.checkHash(sha256.Sum256(nil)) == nil
}

// claimFor returns the claim that an upload under this permit makes: its owner, expiry and quota.
// It has no owner if the upload is unsigned or the server forgets uploaders. Keys on the allow list
// have no quota, and every other uploader's claim is Unlisted. X-Expiration is not signed, so it may
// shorten an earlier claim only under a token that no other server can have been given.
func (s *Server) claimFor(p *permit) cache.Claim {
	claim := cache.Claim{Expires: p.declared.expires, Unlisted: p.token == nil || !slices.Contains(s.options.Allowed, p.token.Signer)}
	claim.KeepLonger = p.token != nil && !p.token.IsOnlyFor(s.options.PublicURL.Hostname())
	if p.token != nil && !s.options.ForgetUploaders {
		if claim.Owner = p.token.Signer; claim.Unlisted {
			claim.Quota = s.options.MaxUserBytes
		}
	}
	return claim
}

// headUpload answers HEAD /upload (BUD-06) with the refusal that a PUT with these headers would
// get, or with 200. If the request names exactly one hash, it also lists the ranges that the server
// has of the sender's unfinished chunked upload of that blob.
func (s *Server) headUpload(c *fiber.Ctx) error {
	c.Set(fiber.HeaderCacheControl, "no-store")
	p, err := s.permitUpload(c.Context())
	if p != nil && len(p.blobs()) == 1 { // also after a refusal, which may not apply to the bytes still missing
		setUploadRanges(c, s.store.Held(s.senderOf(c.Context(), p), p.blobs()[0]))
	}
	return err
}

// upload answers PUT /upload. It streams the body into a cache.Writer, checks the hash against the
// permit, commits, and answers with the blob's descriptor.
func (s *Server) upload(c *fiber.Ctx) error {
	p, err := permitOnce(c.Context(), s.permitUpload)
	if err != nil {
		return err
	}
	// HTTP takes a body with no framing as empty, though its sender seldom means that.
	if c.Context().RequestBodyStream() == nil && !p.namesEmptyBlob() {
		return errLengthRequired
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
	return s.sendStored(c, "uploaded", claim, created, s.describeWithTags(info, writer))
}

// receive copies the request's body to writer, and stops with an error once the body is over the
// size limit or the owner's quota. oneOf is the hashes that the body may have, or nil for any.
func (s *Server) receive(writer *cache.Writer, ctx *fasthttp.RequestCtx, p *permit, oneOf []cache.Hash) error {
	claim := s.claimFor(p)
	return s.copyMeteredBody(writer, ctx, func(size int64) error {
		if err := s.checkUploadSize(size); err != nil || size <= p.declared.size {
			return err
		}
		return s.store.AdmitClaim(claim, size, oneOf...) // for a body that gave no length
	})
}

// sendStored records an upload or a mirror, and answers with its descriptor. The status is 201 if
// the blob is new, and otherwise 200.
func (s *Server) sendStored(c *fiber.Ctx, action string, claim cache.Claim, created bool, d descriptor) error {
	s.recordStored(action, claim, created, d)
	if created {
		c.Status(fiber.StatusCreated)
	}
	return c.JSON(d)
}

// recordStored counts and logs a stored blob. action is the log's message, such as "uploaded".
func (s *Server) recordStored(action string, claim cache.Claim, created bool, d descriptor) {
	s.options.Meter.Uploads.Add(1)
	event := s.options.Log.Info().Str("blob", d.SHA256).Int64("size", d.Size).Str("type", d.Type).Bool("new", created)
	if claim.Owner != (cache.Owner{}) {
		event = event.Str("by", hexOfKey(claim.Owner))
	}
	event.Msg(action)
}
