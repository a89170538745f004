package blossom

import (
	"fmt"
	"math"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/maypok86/otter/v2"
	"github.com/valyala/fasthttp"
	"golang.org/x/time/rate"
)

const (
	// maxLimitedClients bounds the table. Past it the least active clients are forgotten, and so start afresh.
	maxLimitedClients = 1 << 16
	// maxUnderWay is for requests that never end, which a rate does not bound. It is as many as an edge sends to one host.
	maxUnderWay = 256
)

// allowance gives a client a minute's requests at once, and refills them evenly.
type allowance struct {
	*rate.Limiter
	underWay atomic.Int32
}

type rateLimiter struct {
	perMinute int
	clients   *otter.Cache[netip.Prefix, *allowance]
}

func newRateLimiter(perMinute int64) *rateLimiter {
	return &rateLimiter{
		perMinute: int(min(perMinute, math.MaxInt32)),
		clients: otter.Must(&otter.Options[netip.Prefix, *allowance]{
			MaximumSize: maxLimitedClients,
			Executor:    func(upkeep func()) { upkeep() }, // so that it starts no goroutine
		}),
	}
}

// take spends one request, which is under way until the caller says otherwise. A refusal costs nothing.
func (l *rateLimiter) take(client netip.Prefix, now time.Time) (*allowance, error) {
	perSecond := float64(l.perMinute) / time.Minute.Seconds()
	a, known := l.clients.GetIfPresent(client)
	if !known {
		a, _ = l.clients.SetIfAbsent(client, &allowance{Limiter: rate.NewLimiter(rate.Limit(perSecond), l.perMinute)})
	}
	crowded := a.underWay.Add(1) > maxUnderWay
	if !crowded && a.AllowN(now, 1) {
		return a, nil
	}
	if a.underWay.Add(-1); crowded {
		return nil, refuse(fiber.StatusTooManyRequests, "this address has %d writes, misses and lists under way", maxUnderWay)
	}
	return nil, &refusal{
		status: fiber.StatusTooManyRequests,
		reason: fmt.Sprintf("this address is over the limit of %d writes, misses and lists a minute", l.perMinute),
		wait:   max(time.Duration((1-a.TokensAt(now))/perSecond*float64(time.Second)), time.Second),
	}
}

// limitRate is for writes, misses and lists, and comes before any work on them. It charges a request once.
func (s *Server) limitRate(ctx *fasthttp.RequestCtx) (err error) {
	x := exchangeOf(ctx)
	if s.options.RateLimit <= 0 || x.charged != nil {
		return nil
	}
	client := s.clientOf(ctx)
	if isExempt(client) {
		return nil
	}
	if x.charged, err = s.limiter.take(networkOf(client), s.options.Now()); err != nil {
		s.options.Meter.RateLimited.Add(1)
	}
	return err
}

// isWrite counts HEAD /upload, guests' tokens, the admin routes and private links too, which cost a signature or a request to the bucket.
func isWrite(ctx *fasthttp.RequestCtx) bool {
	return ctx.IsPut() || ctx.IsPost() || ctx.IsPatch() || ctx.IsDelete() || ctx.IsHead() && hasPath(ctx, "upload") ||
		!ctx.IsOptions() && (hasFolder(ctx, "_admin") || hasFolder(ctx, sharesFolder))
}
