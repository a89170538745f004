package blossom

import (
	"cmp"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// This file has the routes of private links. Package web serves the page that a link shows.

// sharesPrefix is the first path segment of every private link.
const sharesPrefix = "s"

// addShareRoutes registers the routes below /s/:id.
func (s *Server) addShareRoutes() {
	routes := s.app.Group("/"+sharesPrefix+"/:id", noStore)
	routes.Head("/upload", s.headShare)
	routes.Put("/upload", s.createShare)
	if !s.options.Share.isOn() {
		routes.All("/*", func(*fiber.Ctx) error {
			return httperr.New(fiber.StatusNotFound, "private links are turned off on this server")
		})
		return
	}
	routes.Get("/status", shareHandler(s.describeShare))
	routes.Post("/claim", shareHandler(s.claimShare))
	routes.Get("/content", shareHandler(s.sendShare))
	routes.Delete("/claim", shareHandler(s.finishShare))
	routes.Delete("", shareHandler(s.revokeShare))
}

// noStore is middleware that forbids caching of the response.
func noStore(c *fiber.Ctx) error {
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.Next()
}

// shareHandler adapts handle to Fiber, and gives it the share's id and the request's headers.
func shareHandler(handle func(*fiber.Ctx, shareformat.ID, *shareHeaders) error) fiber.Handler {
	return func(c *fiber.Ctx) error {
		id, err := shareID(c.Context())
		if err != nil {
			return err
		}
		return handle(c, id, &shareHeaders{header: &c.Request().Header})
	}
}

// managerOf returns the credentials of someone who asks as a share's maker or as an admin. The
// share's receipt is enough. Without that, the request needs a token for verb that names the share,
// and share.Store then checks that its signer is the maker or an admin.
func (s *Server) managerOf(id shareformat.ID, headers *shareHeaders, verb string) (share.ManagerCredentials, error) {
	m := share.ManagerCredentials{Receipt: headers.optional(shareformat.HeaderReceipt)}
	if headers.err != nil || shareformat.IDOf(m.Receipt) == id {
		return m, headers.err
	}
	t, err := s.authenticate(headers.header, verb)
	if err != nil {
		return m, err
	}
	m.Signer, m.IsAdmin = t.Signer, s.isAdmin(t.Signer)
	return m, t.CheckShare(id.String())
}

// sendShareStatus answers with status as JSON, with the link's URL filled in. If err is not nil, it
// only returns err.
func (s *Server) sendShareStatus(c *fiber.Ctx, id shareformat.ID, status shareformat.Status, err error) error {
	if err != nil {
		return err
	}
	status.URL = s.baseURL + "/" + sharesPrefix + "/" + id.String()
	return c.JSON(status)
}

// describeShare answers GET /s/:id/status. A request with Share-Access gets the reader's view, and
// any other must be from the maker or an admin.
func (s *Server) describeShare(c *fiber.Ctx, id shareformat.ID, headers *shareHeaders) error {
	if !headers.has(shareformat.HeaderAccess) {
		m, err := s.managerOf(id, headers, auth.VerbGet)
		if err != nil {
			return err
		}
		status, err := s.options.Shares.Inspect(s.aborted, id, m)
		return s.sendShareStatus(c, id, status, err)
	}
	reader := share.ReaderCredentials{Access: headers.required(shareformat.HeaderAccess), Ticket: headers.optional(shareformat.HeaderTicket)}
	if headers.err != nil {
		return headers.err
	}
	status, err := s.options.Shares.Peek(s.aborted, id, reader)
	return s.sendShareStatus(c, id, status, err)
}

// claimShare answers POST /s/:id/claim, which spends one of the link's downloads on the reader's
// ticket, unless that ticket has claimed one already.
func (s *Server) claimShare(c *fiber.Ctx, id shareformat.ID, headers *shareHeaders) error {
	reader := share.ReaderCredentials{
		Access: headers.required(shareformat.HeaderAccess), Proof: headers.required(shareformat.HeaderProof), Ticket: headers.required(shareformat.HeaderTicket),
	}
	if headers.err != nil {
		return headers.err
	}
	status, err := s.options.Shares.Claim(s.aborted, id, reader)
	return s.sendShareStatus(c, id, status, rewordForShare(err))
}

// sendShare answers GET /s/:id/content with the encrypted bytes, or a range of them, for a ticket
// that has claimed a download.
func (s *Server) sendShare(c *fiber.Ctx, id shareformat.ID, headers *shareHeaders) error {
	ticket := headers.required(shareformat.HeaderTicket)
	if headers.err != nil {
		return headers.err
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
	c.Set(fiber.HeaderContentType, media.UnknownType)
	c.Set(fiber.HeaderAcceptRanges, "bytes")
	s.streamBody(c.Context(), body, body, part.Length)
	return nil
}

// finishShare answers DELETE /s/:id/claim, by which a reader says that the download is complete.
func (s *Server) finishShare(c *fiber.Ctx, id shareformat.ID, headers *shareHeaders) error {
	ticket := headers.required(shareformat.HeaderTicket)
	if headers.err != nil {
		return headers.err
	}
	c.Status(fiber.StatusNoContent)
	return s.options.Shares.Finish(s.aborted, id, ticket)
}

// revokeShare answers DELETE /s/:id, by which the maker or an admin revokes the link.
func (s *Server) revokeShare(c *fiber.Ctx, id shareformat.ID, headers *shareHeaders) error {
	m, err := s.managerOf(id, headers, auth.VerbDelete)
	if err != nil {
		return err
	}
	status, err := s.options.Shares.Revoke(s.aborted, id, m)
	return s.sendShareStatus(c, id, status, err)
}
