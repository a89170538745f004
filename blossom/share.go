package blossom

import (
	"cmp"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// The routes of private links. The page that a link shows is package web's.

const sharesFolder = "s"

func (s *Server) addShareRoutes() {
	routes := s.app.Group("/"+sharesFolder+"/:id", noStore)
	routes.Head("/upload", s.checkShare)
	routes.Put("/upload", s.createShare)
	if !s.options.Share.isOn() {
		routes.All("/*", func(*fiber.Ctx) error {
			return httperr.New(fiber.StatusNotFound, "private links are turned off on this server")
		})
		return
	}
	routes.Get("/status", onShare(s.describeShare))
	routes.Post("/claim", onShare(s.claimShare))
	routes.Get("/content", onShare(s.sendShare))
	routes.Delete("/claim", onShare(s.finishShare))
	routes.Delete("", onShare(s.revokeShare))
}

func noStore(c *fiber.Ctx) error {
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.Next()
}

func onShare(handle func(*fiber.Ctx, shareformat.ID, *shareHeaders) error) fiber.Handler {
	return func(c *fiber.Ctx) error {
		id, err := shareID(c.Context())
		if err != nil {
			return err
		}
		return handle(c, id, &shareHeaders{header: &c.Request().Header})
	}
}

// managerOf needs no token beside the share's receipt.
func (s *Server) managerOf(id shareformat.ID, shown *shareHeaders, verb string) (share.Manager, error) {
	m := share.Manager{Receipt: shown.optional(shareformat.HeaderReceipt)}
	if shown.err != nil || shareformat.IDOf(m.Receipt) == id {
		return m, shown.err
	}
	t, err := s.authenticate(shown.header, verb)
	if err != nil {
		return m, err
	}
	m.Signer, m.IsAdmin = t.Signer, s.isAdmin(t.Signer)
	return m, t.CheckShare(id.String())
}

func (s *Server) sendShareStatus(c *fiber.Ctx, id shareformat.ID, status shareformat.Status, err error) error {
	if err != nil {
		return err
	}
	status.URL = s.baseURL + "/" + sharesFolder + "/" + id.String()
	return c.JSON(status)
}

func (s *Server) describeShare(c *fiber.Ctx, id shareformat.ID, shown *shareHeaders) error {
	if !shown.has(shareformat.HeaderAccess) {
		m, err := s.managerOf(id, shown, auth.VerbGet)
		if err != nil {
			return err
		}
		status, err := s.options.Shares.Inspect(s.aborted, id, m)
		return s.sendShareStatus(c, id, status, err)
	}
	reader := share.Reader{Access: shown.need(shareformat.HeaderAccess), Ticket: shown.optional(shareformat.HeaderTicket)}
	if shown.err != nil {
		return shown.err
	}
	status, err := s.options.Shares.Peek(s.aborted, id, reader)
	return s.sendShareStatus(c, id, status, err)
}

func (s *Server) claimShare(c *fiber.Ctx, id shareformat.ID, shown *shareHeaders) error {
	reader := share.Reader{
		Access: shown.need(shareformat.HeaderAccess), Proof: shown.need(shareformat.HeaderProof), Ticket: shown.need(shareformat.HeaderTicket),
	}
	if shown.err != nil {
		return shown.err
	}
	status, err := s.options.Shares.Claim(s.aborted, id, reader)
	return s.sendShareStatus(c, id, status, inShareWords(err))
}

func (s *Server) sendShare(c *fiber.Ctx, id shareformat.ID, shown *shareHeaders) error {
	ticket := shown.need(shareformat.HeaderTicket)
	if shown.err != nil {
		return shown.err
	}
	download, err := s.options.Shares.Download(s.aborted, id, ticket)
	if err != nil {
		return err
	}
	asked, err := httpparse.Range(c.Get(fiber.HeaderRange), download.Size)
	if err != nil {
		return err
	}
	part := cmp.Or(asked, &httpparse.Span{Length: download.Size})
	body, err := download.Open(part.Start, part.Length)
	if err != nil {
		return err
	}
	if asked != nil {
		c.Status(fiber.StatusPartialContent).Set(fiber.HeaderContentRange, string(part.AppendContentRange(nil, download.Size)))
	}
	c.Set(fiber.HeaderContentType, mediatype.Unknown)
	c.Set(fiber.HeaderAcceptRanges, "bytes")
	s.streamBody(c.Context(), body, body, part.Length)
	return nil
}

func (s *Server) finishShare(c *fiber.Ctx, id shareformat.ID, shown *shareHeaders) error {
	ticket := shown.need(shareformat.HeaderTicket)
	if shown.err != nil {
		return shown.err
	}
	c.Status(fiber.StatusNoContent)
	return s.options.Shares.Finish(s.aborted, id, ticket)
}

func (s *Server) revokeShare(c *fiber.Ctx, id shareformat.ID, shown *shareHeaders) error {
	m, err := s.managerOf(id, shown, auth.VerbDelete)
	if err != nil {
		return err
	}
	status, err := s.options.Shares.Revoke(s.aborted, id, m)
	return s.sendShareStatus(c, id, status, err)
}
