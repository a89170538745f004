// Package clientip works out which address a request comes from, also behind proxies, and which
// addresses count as one client.
package clientip

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
)

// subscriberBits is the length of the IPv6 prefix that a provider assigns. Its user can choose the
// rest of the address.
const subscriberBits = 64

// Peer returns the address of the other end of c, or the zero Addr if c is not TCP.
func Peer(c net.Conn) netip.Addr {
	tcp, _ := c.RemoteAddr().(*net.TCPAddr)
	return normalize(tcp.AddrPort().Addr())
}

// BehindProxies returns the client's address, given the peer and the X-Forwarded-For lines. That is
// the first address, from the peer backwards, that is not a trusted proxy. It reads from the right,
// since each proxy adds its own peer there and a client can forge the rest. An entry that is no
// address gives the zero Addr.
func BehindProxies(peer netip.Addr, forwarded [][]byte, proxies []netip.Prefix) netip.Addr {
	client := peer
	for _, line := range slices.Backward(forwarded) {
		for len(line) > 0 && InNetworks(proxies, client) {
			comma := bytes.LastIndexByte(line, ',')
			if entry := bytes.TrimSpace(line[comma+1:]); len(entry) > 0 {
				client = parseForwarded(entry)
			}
			line = line[:max(comma, 0)]
		}
	}
	return client
}

// parseForwarded parses one entry of X-Forwarded-For, with or without the port that some load
// balancers add. It returns the zero Addr for an entry that is no address.
func parseForwarded(entry []byte) netip.Addr {
	if withPort, err := netip.ParseAddrPort(string(entry)); err == nil {
		return normalize(withPort.Addr())
	}
	address, _ := netip.ParseAddr(string(bytes.Trim(entry, "[]")))
	return normalize(address)
}

// normalize turns an IPv4-mapped address into IPv4, and drops an IPv6 zone.
func normalize(address netip.Addr) netip.Addr { return address.Unmap().WithZone("") }

// InNetworks reports whether one of the networks contains address.
func InNetworks(networks []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(address) })
}

// IsPrivate reports whether client is a loopback or private address, which limits per address do
// not apply to. It is false for link-local and carrier-grade NAT addresses, which neighbours on a
// provider's network can have.
func IsPrivate(client netip.Addr) bool { return client.IsLoopback() || client.IsPrivate() }

// Network returns the addresses that count as one client: a single IPv4 address, or an IPv6 /64.
func Network(client netip.Addr) netip.Prefix {
	network, _ := client.Prefix(min(client.BitLen(), subscriberBits))
	return network
}
