package blossom

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/maypok86/otter/v2"
	"github.com/valyala/fasthttp"
	"golang.org/x/time/rate"
)

// maxLimitedClients bounds the table. Past it the least active clients are forgotten, and so start afresh.
const maxLimitedClients = 1 << 16

// rateLimiter gives each client a minute's requests at once, and refills them evenly.
type rateLimiter struct {
	perMinute int
	clients   *otter.Cache[netip.Prefix, *rate.Limiter]
}

func newRateLimiter(perMinute int64) *rateLimiter {
	return &rateLimiter{
		perMinute: int(min(perMinute, math.MaxInt32)),
		clients: otter.Must(&otter.Options[netip.Prefix, *rate.Limiter]{
			MaximumSize: maxLimitedClients,
			Executor:    func(upkeep func()) { upkeep() }, // so that it starts no goroutine
		}),
	}
}

// take spends one request, or says how long until the client has one. A refusal costs nothing.
func (l *rateLimiter) take(client netip.Prefix, now time.Time) (wait time.Duration, ok bool) {
	perSecond := float64(l.perMinute) / time.Minute.Seconds()
	bucket, known := l.clients.GetIfPresent(client)
	if !known {
		bucket, _ = l.clients.SetIfAbsent(client, rate.NewLimiter(rate.Limit(perSecond), l.perMinute))
	}
	if bucket.AllowN(now, 1) {
		return 0, true
	}
	return time.Duration((1 - bucket.TokensAt(now)) / perSecond * float64(time.Second)), false
}

// limitRate is for writes, misses and lists, and comes before any work on them.
func (s *Server) limitRate(ctx *fasthttp.RequestCtx) error {
	if s.options.RateLimit <= 0 {
		return nil
	}
	client := s.clientOf(ctx)
	if isExempt(client) {
		return nil
	}
	wait, ok := s.limiter.take(networkOf(client), s.options.Now())
	if ok {
		return nil
	}
	s.options.Meter.RateLimited.Add(1)
	return &refusal{
		status: fiber.StatusTooManyRequests, wait: max(wait, time.Second),
		reason: fmt.Sprintf("this address is over the limit of %d writes, misses and lists a minute", s.options.RateLimit),
	}
}

// isWrite counts HEAD /upload too, which costs a signature check like the others.
func isWrite(ctx *fasthttp.RequestCtx) bool {
	return ctx.IsPut() || ctx.IsPatch() || ctx.IsDelete() || ctx.IsHead() && hasPath(ctx, "upload")
}
