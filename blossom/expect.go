package blossom

import (
	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// policy gives the verdict on the headers of a request with a body.
type policy func(*fasthttp.RequestCtx) (*permit, error)

// permitKey keeps the permit given to an "Expect: 100-continue" for its handler.
type permitKey struct{}

func permitOnce(ctx *fasthttp.RequestCtx, decide policy) (*permit, error) {
	if given, ok := ctx.UserValue(permitKey{}).(*permit); ok {
		return given, nil
	}
	return decide(ctx)
}

// policyOf returns nil for a route that reads no body.
func (s *Server) policyOf(ctx *fasthttp.RequestCtx) policy {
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

// answerExpectation spares a client that waits for "100 Continue" from sending a
// body that we would not take. fasthttp sends the response as we leave it here.
func (s *Server) answerExpectation(ctx *fasthttp.RequestCtx) int {
	if decide := s.policyOf(ctx); decide == nil {
		s.app.Server().Handler(ctx)
	} else if s.permitEarly(ctx, decide) {
		return fiber.StatusContinue
	}
	s.noteResponse(ctx)
	httpconn.CloseAfterResponse(ctx)
	return ctx.Response.StatusCode()
}

// permitEarly keeps the permit for the handler, or writes the refusal.
func (s *Server) permitEarly(ctx *fasthttp.RequestCtx, decide policy) (permitted bool) {
	defer s.survivePanic(ctx)
	var p *permit
	err := s.limitRate(ctx)
	if err == nil {
		p, err = decide(ctx)
	}
	if err != nil {
		s.writeError(ctx, err)
		return false
	}
	ctx.SetUserValue(permitKey{}, p)
	return true
}
