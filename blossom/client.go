package blossom

import (
	"bytes"
	"net"
	"net/netip"
	"slices"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"
)

// Which address a request comes from.

// subscriberBits is how much of an IPv6 address its user cannot choose.
const subscriberBits = 64

func peerOf(c net.Conn) netip.Addr {
	tcp, _ := c.RemoteAddr().(*net.TCPAddr)
	return plain(tcp.AddrPort().Addr())
}

func (s *Server) clientOf(ctx *fasthttp.RequestCtx) netip.Addr {
	peer, proxies := peerOf(ctx.Conn()), s.options.TrustedProxies
	forwarded := ctx.Request.Header.PeekAll(fiber.HeaderXForwardedFor)
	if len(forwarded) > 0 && len(proxies) > 0 && s.options.RateLimit > 0 && isExempt(peer) && !isAmong(proxies, peer) {
		s.proxyWarning.Do(func() {
			s.options.Log.Warn().Stringer("proxy", peer).
				Msg("a private address forwards requests, and none of them is rate-limited; if it is your proxy, add it to TRUSTED_PROXIES")
		})
	}
	return clientBehind(peer, forwarded, proxies)
}

// clientBehind reads X-Forwarded-For from the right, since each proxy adds its peer
// there and a client can write the rest. An entry that is no address gives the zero one.
func clientBehind(peer netip.Addr, forwarded [][]byte, proxies []netip.Prefix) netip.Addr {
	client := peer
	for _, line := range slices.Backward(forwarded) {
		for len(line) > 0 && isAmong(proxies, client) {
			comma := bytes.LastIndexByte(line, ',')
			if entry := bytes.TrimSpace(line[comma+1:]); len(entry) > 0 {
				client = parseForwarded(entry)
			}
			line = line[:max(comma, 0)]
		}
	}
	return client
}

// parseForwarded also takes the port that some load balancers add.
func parseForwarded(entry []byte) netip.Addr {
	if withPort, err := netip.ParseAddrPort(string(entry)); err == nil {
		return plain(withPort.Addr())
	}
	address, _ := netip.ParseAddr(string(bytes.Trim(entry, "[]")))
	return plain(address)
}

func plain(address netip.Addr) netip.Addr { return address.Unmap().WithZone("") }

func isAmong(networks []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(address) })
}

// isExempt is false for link-local and carrier-grade NAT addresses, which neighbours on a provider's network can have.
func isExempt(client netip.Addr) bool { return client.IsLoopback() || client.IsPrivate() }

// networkOf returns all the addresses that count as one client.
func networkOf(client netip.Addr) netip.Prefix {
	network, _ := client.Prefix(min(client.BitLen(), subscriberBits))
	return network
}
