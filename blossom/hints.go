package blossom

import (
	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/wot"
)

// hintMode returns the mode that applies to hints: Public, WebOfTrust or Off. It is Off with no
// fetcher, and for any other value of Options.Hints, since reads carry no signature.
func (s *Server) hintMode() Mode {
	if mode := s.options.Hints; s.options.Upstream != nil && (mode == Public || mode == WebOfTrust) {
		return mode
	}
	return Off
}

// fetchesMisses reports whether the server may fetch a blob that it lacks, by a hint or from a
// configured upstream.
func (s *Server) fetchesMisses() bool {
	return s.hintMode() != Off || s.options.Upstream != nil && len(s.options.Upstream.Status().Servers) > 0
}

// passesOnHints reports whether the hints of a hit count for other blobs, which they do if hints are
// on and the blob is an HLS playlist. It allocates nothing.
func (s *Server) passesOnHints(loan *cache.Loan) bool {
	return s.hintMode() != Off && upstream.IsPlaylist(loan)
}

// rememberPlaylist gives the fetcher those hints for a stored playlist that may be followed. The
// playlist is a hit, and is served even if none may. It reports whether the request has any hints.
func (s *Server) rememberPlaylist(ctx *fasthttp.RequestCtx, name blobName) bool {
	request := parseMiss(ctx, name)
	if len(request.Hints)+len(request.Authors) == 0 {
		return false
	}
	if _, err := s.filterHints(&request); err == nil {
		request.Client = s.fetchingClient(ctx)
		s.options.Upstream.RememberPlaylist(s.aborted, request)
	}
	return true
}

// askToRevalidate makes a browser ask again each time that it uses a playlist from its own cache.
// The request gets a 304, and renews hints that a restart or an eviction has ended.
func askToRevalidate(ctx *fasthttp.RequestCtx) {
	ctx.Response.Header.Set(fiber.HeaderCacheControl, "no-cache")
}

// filterHints removes from request the servers and authors that may not be followed. ignored is
// true if there were some and hints are off. In the mode WebOfTrust, a request that has hints but
// names no trusted author is refused.
func (s *Server) filterHints(request *upstream.Request) (ignored bool, err error) {
	mode := s.hintMode()
	if mode == Public || len(request.Hints)+len(request.Authors) == 0 {
		return false, nil
	}
	// Anyone can name a trusted author, so the request's own servers are dropped. Only those in
	// the author's signed list are asked.
	named := request.Authors
	if request.Hints, request.Authors = nil, nil; mode == Off {
		return true, nil
	}
	err = httperr.New(fiber.StatusForbidden, "this server follows hints only for authors whom it trusts; name the author with as=<key>")
	for i, author := range named {
		switch access := s.checkAccess(author, mode); {
		case access.allowed():
			request.Authors = append(request.Authors, author)
		case i == 0 || access.Reason == wot.Pending:
			err = access.asError("the author named in as")
		}
	}
	if len(request.Authors) > 0 {
		return false, nil
	}
	return false, err
}
