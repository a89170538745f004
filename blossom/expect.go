package blossom

import (
	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"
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
	switch {
	case ctx.IsPut() && hasPath(ctx, "upload"):
		return s.permitUpload
	case ctx.IsPut() && hasPath(ctx, "mirror"):
		return s.permitMirror
	case ctx.IsPut() && hasPath(ctx, "report"):
		return s.permitReport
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
	closeAfterResponse(ctx)
	return ctx.Response.StatusCode()
}

// permitEarly keeps the permit for the handler, or writes the refusal.
func (s *Server) permitEarly(ctx *fasthttp.RequestCtx, decide policy) (permitted bool) {
	defer s.survivePanic(ctx)
	p, err := decide(ctx)
	if err != nil {
		s.writeError(ctx, err)
		return false
	}
	ctx.SetUserValue(permitKey{}, p)
	return true
}
