package blossom

import (
	"time"

	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/internal/pubkey"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// routeOf returns the route that a request is counted under, by its method and path. It gives
// traffic.Other for the read of a blob, which only its handler can tell from other GETs.
func routeOf(ctx *fasthttp.RequestCtx) traffic.Route {
	switch {
	case hasPathPrefix(ctx, sharesPrefix):
		return traffic.Share
	case ctx.IsDelete() && !hasPathPrefix(ctx, "_admin"):
		return traffic.Delete
	case ctx.IsPatch() && hasPath(ctx, "upload"):
		return traffic.Chunk
	case ctx.IsPut() && hasPath(ctx, "upload"):
		return traffic.Upload
	case ctx.IsPut() && hasPath(ctx, "mirror"):
		return traffic.Mirror
	case ctx.IsPut() && hasPath(ctx, "report"):
		return traffic.Report
	case ctx.IsGet() && hasPathPrefix(ctx, "list"):
		return traffic.List
	}
	return traffic.Other
}

// recordResponse copies into the connection's Exchange what the counters and the access log need.
// It must be called once the response is ready, while the request can still be read.
func (s *Server) recordResponse(ctx *fasthttp.RequestCtx) {
	x := httpconn.ExchangeOf(ctx)
	if x.Status, x.Route = ctx.Response.StatusCode(), traffic.Blob; x.Source == "" {
		x.Route = routeOf(ctx)
	}
	if !ctx.Response.IsBodyStream() && !ctx.IsHead() {
		x.Sent = int64(len(ctx.Response.Body()))
	}
	if s.options.AccessLog == nil {
		return
	}
	// The query is not logged, since its hints may hold passwords.
	safe := func(text []byte) string { return oneASCIILine(pubkey.HideSecrets(string(text))) }
	x.Client, x.Method, x.Path, x.Agent = s.clientOf(ctx), safe(ctx.Method()), safe([]byte(loggedPath(ctx))), safe(ctx.UserAgent())
	x.Reason = string(ctx.Response.Header.Peek("X-Reason"))
}

// finishExchange runs after a response has been sent or its connection has closed. It ends the
// request's hold on the rate limit and, if there was a response, counts it and writes the access
// log.
func (s *Server) finishExchange(x *httpconn.Exchange) {
	if x.Allowance != nil {
		x.Allowance.Done()
	}
	if x.Status == 0 {
		return
	}
	took := time.Since(x.Began)
	s.options.Meter.Answered(x.Route, x.Status, took)
	if s.options.AccessLog == nil {
		return
	}
	event := s.options.AccessLog.Info().Stringer("client", x.Client).Int("status", x.Status).
		Int64("received", x.Received).Int64("sent", x.Sent).Float64("ms", float64(took.Microseconds())/1000)
	for _, field := range [][2]string{{"method", x.Method}, {"path", x.Path}, {"cache", x.Source}, {"agent", x.Agent}, {"reason", x.Reason}} {
		if field[1] != "" {
			event = event.Str(field[0], field[1])
		}
	}
	event.Msg("request")
}
