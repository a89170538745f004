package blossom

import (
	"net/netip"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/internal/pubkey"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// exchange is what is known of the request that a connection is answering. It is
// counted and logged when the response has been sent, which is after the handler returns.
type exchange struct {
	began time.Time
	route traffic.Route
	// status is 0 until there is a response.
	status int
	// received and sent are bytes of bodies.
	received, sent int64
	// source is "hit" or "miss" for the read of a blob.
	source string
	// charged is the allowance in which the request is under way, if any.
	charged *allowance

	// These are kept only for the access log.
	client                      netip.Addr
	method, path, agent, reason string
}

const (
	sourceHit  = "hit"
	sourceMiss = "miss"
)

func exchangeOf(ctx *fasthttp.RequestCtx) *exchange { return &ctx.Conn().(*conn).exchange }

// meteredStride is how much of a blob is sent before it is counted, so that a long transfer shows while it runs.
const meteredStride = 4 << 20

func (x *exchange) countSent(meter *traffic.Meter, bytes int64) {
	x.sent += bytes
	if meter.Sent.Add(bytes); x.source == sourceHit {
		meter.SentFromStore.Add(bytes)
	}
}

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
	x := exchangeOf(ctx)
	if x.status, x.route = ctx.Response.StatusCode(), traffic.Blob; x.source == "" {
		x.route = routeOf(ctx)
	}
	if !ctx.Response.IsBodyStream() && !ctx.IsHead() {
		x.sent = int64(len(ctx.Response.Body()))
	}
	if s.options.AccessLog == nil {
		return
	}
	// Not the query, whose hints may hold passwords.
	safe := func(text []byte) string { return oneASCIILine(pubkey.HideSecrets(string(text))) }
	x.client, x.method, x.path, x.agent = s.clientOf(ctx), safe(ctx.Method()), safe([]byte(loggedPath(ctx))), safe(ctx.UserAgent())
	x.reason = string(ctx.Response.Header.Peek("X-Reason"))
}

func (s *Server) endExchange(x *exchange) {
	if x.charged != nil {
		x.charged.underWay.Add(-1)
	}
	if x.status == 0 {
		return
	}
	took := time.Since(x.began)
	s.options.Meter.Answered(x.route, x.status, took)
	if s.options.AccessLog == nil {
		return
	}
	event := s.options.AccessLog.Info().Stringer("client", x.client).Int("status", x.status).
		Int64("received", x.received).Int64("sent", x.sent).Float64("ms", float64(took.Microseconds())/1000)
	for _, field := range [][2]string{{"method", x.method}, {"path", x.path}, {"cache", x.source}, {"agent", x.agent}, {"reason", x.reason}} {
		if field[1] != "" {
			event = event.Str(field[0], field[1])
		}
	}
	event.Msg("request")
}
