package blossom

import (
	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// permitFunc checks the headers of a request with a body, before that body is read. It returns a
// permit, or the refusal.
type permitFunc func(*fasthttp.RequestCtx) (*permit, error)

// permitKey is the key of the user value in which handleExpect leaves its permit for the handler.
type permitKey struct{}

// permitOnce returns the permit that the request got for "Expect: 100-continue", or else calls
// check. So a request's headers are checked only once.
func permitOnce(ctx *fasthttp.RequestCtx, check permitFunc) (*permit, error) {
	if given, ok := ctx.UserValue(permitKey{}).(*permit); ok {
		return given, nil
	}
	return check(ctx)
}

// permitFuncOf returns the check for the request's route, or nil for a route that reads no body.
func (s *Server) permitFuncOf(ctx *fasthttp.RequestCtx) permitFunc {
	switch routeOf(ctx) {
	case traffic.Upload:
		return s.permitUpload
	case traffic.Chunk:
		return s.permitChunk
	case traffic.Mirror:
		return s.permitMirror
	case traffic.Report:
		return s.permitReport
	case traffic.Share:
		if isShareUpload(ctx) {
			return s.permitShare
		}
	}
	return nil
}

// handleExpect answers "Expect: 100-continue", so that a client need not send a body that would be
// refused. It returns 100 if the route reads a body and the headers are permitted. Otherwise it
// prepares the final response, which fasthttp sends unchanged, and returns its status. A route that
// reads no body gets its usual response.
func (s *Server) handleExpect(ctx *fasthttp.RequestCtx) int {
	if check := s.permitFuncOf(ctx); check == nil {
		s.app.Server().Handler(ctx)
	} else if s.permitEarly(ctx, check) {
		return fiber.StatusContinue
	}
	s.recordResponse(ctx)
	httpconn.CloseAfterResponse(ctx)
	return ctx.Response.StatusCode()
}

// permitEarly applies the rate limit and check to a request that waits for "100 Continue". It keeps
// the permit for the handler and returns true, or writes the refusal and returns false.
func (s *Server) permitEarly(ctx *fasthttp.RequestCtx, check permitFunc) (permitted bool) {
	defer s.recoverPanic(ctx)
	var p *permit
	err := s.limitRate(ctx)
	if err == nil {
		p, err = check(ctx)
	}
	if err != nil {
		s.writeError(ctx, err)
		return false
	}
	ctx.SetUserValue(permitKey{}, p)
	return true
}
