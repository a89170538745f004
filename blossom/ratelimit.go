package blossom

import (
	"net/netip"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/clientip"
	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
)

// limitRate is for writes, misses and lists, and comes before any work on them. It charges a request once.
func (s *Server) limitRate(ctx *fasthttp.RequestCtx) (err error) {
	x := httpconn.ExchangeOf(ctx)
	if s.options.RateLimit <= 0 || x.Allowance != nil {
		return nil
	}
	client := s.clientOf(ctx)
	if clientip.IsPrivate(client) {
		return nil
	}
	if x.Allowance, err = s.limiter.Take(clientip.Network(client), s.options.Now()); err != nil {
		s.options.Meter.RateLimited.Add(1)
	}
	return err
}

// isWrite counts HEAD /upload, guests' tokens, the admin routes and private links too, which cost a signature or a request to the bucket.
func isWrite(ctx *fasthttp.RequestCtx) bool {
	return ctx.IsPut() || ctx.IsPost() || ctx.IsPatch() || ctx.IsDelete() || ctx.IsHead() && hasPath(ctx, "upload") ||
		!ctx.IsOptions() && (hasFolder(ctx, "_admin") || hasFolder(ctx, sharesFolder))
}

func (s *Server) clientOf(ctx *fasthttp.RequestCtx) netip.Addr {
	peer, proxies := clientip.Peer(ctx.Conn()), s.options.TrustedProxies
	forwarded := ctx.Request.Header.PeekAll(fiber.HeaderXForwardedFor)
	if len(forwarded) > 0 && len(proxies) > 0 && s.options.RateLimit > 0 && clientip.IsPrivate(peer) && !clientip.InNetworks(proxies, peer) {
		s.proxyWarning.Do(func() {
			s.options.Log.Warn().Stringer("proxy", peer).
				Msg("a private address forwards requests, and none of them is rate-limited; if it is your proxy, add it to TRUSTED_PROXIES")
		})
	}
	return clientip.BehindProxies(peer, forwarded, proxies)
}

func (s *Server) limitedNetwork(peer netip.Addr) netip.Prefix {
	if s.options.RateLimit > 0 && !clientip.IsPrivate(peer) && !clientip.InNetworks(s.options.TrustedProxies, peer) {
		return clientip.Network(peer)
	}
	return netip.Prefix{}
}
