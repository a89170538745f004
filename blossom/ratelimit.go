package blossom

import (
	"net/netip"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/clientip"
	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
)

// limitRate charges the request to its client's rate limit, and returns a 429 if the client is over
// it. Writes, misses and lists call it before they do any work. A request is charged only once, and
// private addresses are exempt.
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

// countsAsWrite reports whether the request is rate-limited as a write. Beside PUT, POST, PATCH and
// DELETE, that is HEAD /upload and the routes of admins and private links, which cost a signature
// check or a request to the bucket.
func countsAsWrite(ctx *fasthttp.RequestCtx) bool {
	return ctx.IsPut() || ctx.IsPost() || ctx.IsPatch() || ctx.IsDelete() || ctx.IsHead() && hasPath(ctx, "upload") ||
		!ctx.IsOptions() && (hasPathPrefix(ctx, "_admin") || hasPathPrefix(ctx, sharesPrefix))
}

// clientOf returns the client's address, which behind a trusted proxy comes from X-Forwarded-For.
// It warns once if a private peer forwards requests without being among the trusted proxies, since
// those escape the rate limit.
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

// fetchingClient returns the client whose part of the fetcher's limits a request uses. As for the
// rate limit, all forwarded entries that are no address count as one client.
func (s *Server) fetchingClient(ctx *fasthttp.RequestCtx) netip.Prefix {
	client := s.clientOf(ctx)
	if !client.IsValid() {
		client = netip.IPv4Unspecified()
	}
	return clientip.Network(client)
}

// limitedNetwork returns the client that a peer's connections count toward. It returns the zero
// Prefix, for no limit, if the peer is private or a trusted proxy, or if the rate limit is off.
func (s *Server) limitedNetwork(peer netip.Addr) netip.Prefix {
	if s.options.RateLimit > 0 && !clientip.IsPrivate(peer) && !clientip.InNetworks(s.options.TrustedProxies, peer) {
		return clientip.Network(peer)
	}
	return netip.Prefix{}
}
