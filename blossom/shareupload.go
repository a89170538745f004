package blossom

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

const (
	defaultShareLifetime = 24 * time.Hour
	// unlimitedShareLifetime is the longest lifetime of a link when no limit is set.
	unlimitedShareLifetime = 100 * 365 * 24 * time.Hour
)

// shareTerms parses and checks the terms of a new share from the request's path and headers. It
// leaves Maker and Listed to termsWithMaker.
func (s *Server) shareTerms(ctx *fasthttp.RequestCtx) (t share.Terms, err error) {
	headers := shareHeaders{header: &ctx.Request.Header}
	receipt := headers.required(shareformat.HeaderReceipt)
	t.Access, t.Proof = headers.required(shareformat.HeaderAccess), headers.required(shareformat.HeaderProof)

	longest := min(cmp.Or(s.options.MaxShareLifetime, unlimitedShareLifetime), unlimitedShareLifetime)
	most := int64(math.Ceil(longest.Seconds())) // rounded as /_info shows it
	seconds := headers.number(shareformat.HeaderLifetime, min(int64(defaultShareLifetime.Seconds()), most), most, fmt.Sprintf("seconds (%.6g days)", longest.Hours()/24))
	t.Lifetime = time.Duration(seconds) * time.Second
	t.Downloads = int(headers.number(shareformat.HeaderDownloads, 1, shareformat.MaxDownloads, "downloads"))
	passphrase := strings.ToLower(string(ctx.Request.Header.Peek(shareformat.HeaderPassphrase)))
	t.Passphrase = passphrase == "true"

	switch t.ID, err = shareID(ctx); {
	case err != nil || headers.err != nil:
		return t, cmp.Or(err, headers.err)
	case !slices.Contains([]string{"", "true", "false"}, passphrase):
		return t, httperr.New(fiber.StatusBadRequest, "%s must be true or false", shareformat.HeaderPassphrase)
	case shareformat.IDOf(receipt) != t.ID:
		return t, httperr.New(fiber.StatusBadRequest, "a share's id must be the first half of the SHA-256 of its %s", shareformat.HeaderReceipt)
	}
	return t, nil
}

// permitShare checks the headers of HEAD and PUT /s/:id/upload: the token, whether its signer may
// make private links, the link's settings (share.Terms), the size limit, and whether the store
// would take the share.
func (s *Server) permitShare(ctx *fasthttp.RequestCtx) (p *permit, err error) {
	header := &ctx.Request.Header
	p = &permit{}
	if p.token, err = s.authorizeUploader(header, s.options.Share, "private links"); err != nil {
		return nil, err
	}
	terms, err := s.termsWithMaker(ctx, p)
	if err == nil {
		p.declared.size, err = declaredSize(header)
	}
	if err == nil {
		err = s.checkUploadSize(p.declared.size)
	}
	if err == nil {
		err = s.options.Shares.Admit(s.aborted, terms, p.declared.size)
	}
	return p, rewordForShare(err)
}

// termsWithMaker returns the settings that the request asks for in a new share, with Maker (whose
// quota pays) and Listed filled in from the token's signer. It fails if the request has a token
// that does not name the share. Maker has no owner if the request is unsigned or the server
// forgets uploaders.
func (s *Server) termsWithMaker(ctx *fasthttp.RequestCtx, p *permit) (share.Terms, error) {
	terms, err := s.shareTerms(ctx)
	terms.Maker = s.claimFor(p)
	terms.Listed = !terms.Maker.Unlisted
	if err != nil || p.token == nil {
		return terms, err
	}
	return terms, p.token.CheckShare(terms.ID.String())
}

// rewordForShare rewrites a refusal for size or space, which was worded for blobs, to speak of a
// share. It returns any other error as it is.
func rewordForShare(err error) error {
	if status := statusOf(err); status == fiber.StatusRequestEntityTooLarge || status == fiber.StatusInsufficientStorage {
		return httperr.New(status, "%s", strings.NewReplacer("the blob ", "the share ", "the blob:", "the share:", "its blobs", "its blobs or shares").Replace(err.Error()))
	}
	return err
}

// headShare answers HEAD /s/:id/upload with the refusal that a PUT with these headers would get, or
// with 200.
func (s *Server) headShare(c *fiber.Ctx) error {
	_, err := s.permitShare(c.Context())
	return err
}

// createShare answers PUT /s/:id/upload, which stores the encrypted body as a new private link.
func (s *Server) createShare(c *fiber.Ctx) error {
	p, err := permitOnce(c.Context(), s.permitShare)
	if err != nil {
		return err
	}
	terms, err := s.termsWithMaker(c.Context(), p)
	if err != nil {
		return err
	}
	writer, err := s.store.Create()
	if err != nil {
		return rewordForShare(err)
	}
	defer writer.Close()
	if err := s.receiveShare(writer, c.Context(), p); err != nil {
		return rewordForShare(err)
	}
	status, err := s.options.Shares.Create(s.aborted, terms, writer)
	c.Status(fiber.StatusCreated)
	return s.sendShareStatus(c, terms.ID, status, rewordForShare(err))
}

// receiveShare copies the request's body to writer, and refuses one that is too short to be
// encrypted content.
func (s *Server) receiveShare(writer *cache.Writer, ctx *fasthttp.RequestCtx, p *permit) error {
	if err := s.receive(writer, ctx, p, nil); err != nil {
		return err
	}
	if writer.Size() < shareformat.MinSize {
		return httperr.New(fiber.StatusBadRequest, "the body is too short to be encrypted as RFC 8188 says")
	}
	return nil
}
