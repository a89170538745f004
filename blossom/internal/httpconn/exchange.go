package httpconn

import (
	"net/netip"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/ratelimit"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// Exchange is what is known of the request that a connection is answering, and of its response. It
// is counted and logged when the response has been sent, which is after the handler returns.
type Exchange struct {
	Began time.Time
	Route traffic.Route
	// Status is 0 until there is a response.
	Status int
	// Received and Sent count the bytes of the request's and the response's body.
	Received, Sent int64
	// Source is SourceHit or SourceMiss for the read of a blob, and otherwise empty.
	Source string
	// Allowance is the rate limit that the request was charged to, or nil.
	Allowance *ratelimit.Allowance

	// Client and the fields below it are set only if there is an access log.
	Client                      netip.Addr
	Method, Path, Agent, Reason string
}

// The values of Exchange.Source.
const (
	SourceHit  = "hit"
	SourceMiss = "miss"
)

// ExchangeOf returns the Exchange of a request, which must have come through a Listener.
func ExchangeOf(ctx *fasthttp.RequestCtx) *Exchange { return &Of(ctx).Exchange }

// meterStep is how many bytes of a blob are sent between updates of the counters, so that a long
// transfer shows while it runs.
const meterStep = 4 << 20

// countSent adds bytes of a body that were sent to the exchange and to the meter.
func (x *Exchange) countSent(meter *traffic.Meter, bytes int64) {
	x.Sent += bytes
	if meter.Sent.Add(bytes); x.Source == SourceHit {
		meter.SentFromStore.Add(bytes)
	}
}
