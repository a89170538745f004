package blossom

import (
	"time"

	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/internal/pubkey"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// routeOf leaves the reads of blobs to their handler, which knows a blob's name from another.
func routeOf(ctx *fasthttp.RequestCtx) traffic.Route {
	switch {
	case hasFolder(ctx, sharesFolder):
		return traffic.Share
	case ctx.IsDelete() && !hasFolder(ctx, "_admin"):
		return traffic.Delete
	case ctx.IsPatch() && hasPath(ctx, "upload"):
		return traffic.Chunk
	case ctx.IsPut() && hasPath(ctx, "upload"):
		return traffic.Upload
	case ctx.IsPut() && hasPath(ctx, "mirror"):
		return traffic.Mirror
	case ctx.IsPut() && hasPath(ctx, "report"):
		return traffic.Report
	case ctx.IsGet() && hasFolder(ctx, "list"):
		return traffic.List
	}
	return traffic.Other
}

// noteResponse is called once a response is ready, while the request can still be read.
func (s *Server) noteResponse(ctx *fasthttp.RequestCtx) {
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
	// Not the query, whose hints may hold passwords.
	safe := func(text []byte) string { return oneASCIILine(pubkey.HideSecrets(string(text))) }
	x.Client, x.Method, x.Path, x.Agent = s.clientOf(ctx), safe(ctx.Method()), safe([]byte(loggedPath(ctx))), safe(ctx.UserAgent())
	x.Reason = string(ctx.Response.Header.Peek("X-Reason"))
}

func (s *Server) endExchange(x *httpconn.Exchange) {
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
