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
	// longestShareLifetime stands in for no limit.
	longestShareLifetime = 100 * 365 * 24 * time.Hour
)

// shareTerms reads all but who the maker is.
func (s *Server) shareTerms(ctx *fasthttp.RequestCtx) (t share.Terms, err error) {
	shown := shareHeaders{header: &ctx.Request.Header}
	receipt := shown.need(shareformat.HeaderReceipt)
	t.Access, t.Proof = shown.need(shareformat.HeaderAccess), shown.need(shareformat.HeaderProof)

	longest := min(cmp.Or(s.options.MaxShareLifetime, longestShareLifetime), longestShareLifetime)
	most := int64(math.Ceil(longest.Seconds())) // as /_info tells it
	seconds := shown.number(shareformat.HeaderLifetime, min(int64(defaultShareLifetime.Seconds()), most), most, fmt.Sprintf("seconds (%.6g days)", longest.Hours()/24))
	t.Lifetime = time.Duration(seconds) * time.Second
	t.Downloads = int(shown.number(shareformat.HeaderDownloads, 1, shareformat.MaxDownloads, "downloads"))
	passphrase := strings.ToLower(string(ctx.Request.Header.Peek(shareformat.HeaderPassphrase)))
	t.Passphrase = passphrase == "true"

	switch t.ID, err = shareID(ctx); {
	case err != nil || shown.err != nil:
		return t, cmp.Or(err, shown.err)
	case !slices.Contains([]string{"", "true", "false"}, passphrase):
		return t, httperr.New(fiber.StatusBadRequest, "%s must be true or false", shareformat.HeaderPassphrase)
	case shareformat.IDOf(receipt) != t.ID:
		return t, httperr.New(fiber.StatusBadRequest, "a share's id must be the first half of the SHA-256 of its %s", shareformat.HeaderReceipt)
	}
	return t, nil
}

// permitShare is the policy that HEAD and PUT share.
func (s *Server) permitShare(ctx *fasthttp.RequestCtx) (p *permit, err error) {
	header := &ctx.Request.Header
	p = &permit{}
	if p.token, err = s.admitUploader(header, s.options.Share, "private links"); err != nil {
		return nil, err
	}
	terms, err := s.signedTerms(ctx, p)
	if err == nil {
		p.hints.size, err = declaredSize(header)
	}
	if err == nil {
		err = s.checkUploadSize(p.hints.size)
	}
	if err == nil {
		err = s.options.Shares.Admit(s.aborted, terms, p.hints.size)
	}
	return p, inShareWords(err)
}

func (s *Server) signedTerms(ctx *fasthttp.RequestCtx, p *permit) (share.Terms, error) {
	terms, err := s.shareTerms(ctx)
	if err != nil || p.token == nil {
		return terms, err
	}
	terms.Maker, terms.Listed = s.claimFor(p), slices.Contains(s.options.Allowed, p.token.Signer)
	return terms, p.token.CheckShare(terms.ID.String())
}

// inShareWords is for the refusals that shares have in common with blobs.
func inShareWords(err error) error {
	if status := statusOf(err); status == fiber.StatusRequestEntityTooLarge || status == fiber.StatusInsufficientStorage {
		return httperr.New(status, "%s", strings.NewReplacer("the blob ", "the share ", "the blob:", "the share:", "its blobs", "its blobs or shares").Replace(err.Error()))
	}
	return err
}

func (s *Server) checkShare(c *fiber.Ctx) error {
	_, err := s.permitShare(c.Context())
	return err
}

func (s *Server) createShare(c *fiber.Ctx) error {
	p, err := permitOnce(c.Context(), s.permitShare)
	if err != nil {
		return err
	}
	terms, err := s.signedTerms(c.Context(), p)
	if err != nil {
		return err
	}
	writer, err := s.store.Create()
	if err != nil {
		return inShareWords(err)
	}
	defer writer.Close()
	if err := s.receiveShare(writer, c.Context(), p); err != nil {
		return inShareWords(err)
	}
	status, err := s.options.Shares.Create(s.aborted, terms, writer)
	c.Status(fiber.StatusCreated)
	return s.sendShareStatus(c, terms.ID, status, inShareWords(err))
}

func (s *Server) receiveShare(writer *cache.Writer, ctx *fasthttp.RequestCtx, p *permit) error {
	if err := s.receive(writer, ctx, p, nil); err != nil {
		return err
	}
	if writer.Size() < shareformat.MinSize {
		return httperr.New(fiber.StatusBadRequest, "the body is too short to be encrypted as RFC 8188 says")
	}
	return nil
}
