package upstream

import (
	"net/netip"
	"slices"
	"syscall"
)

var (
	// globalIPv6 is the only IPv6 space given out for unicast. Loopback, unique local,
	// link-local, multicast, NAT64 and IPv4-compatible addresses are all outside it.
	globalIPv6 = netip.MustParsePrefix("2000::/3")

	// specialNets follows IANA's special-purpose address registries.
	specialNets = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),       // this network
		netip.MustParsePrefix("10.0.0.0/8"),      // private
		netip.MustParsePrefix("100.64.0.0/10"),   // carrier-grade NAT
		netip.MustParsePrefix("127.0.0.0/8"),     // loopback
		netip.MustParsePrefix("169.254.0.0/16"),  // link-local, with the clouds' metadata services
		netip.MustParsePrefix("172.16.0.0/12"),   // private
		netip.MustParsePrefix("192.0.0.0/24"),    // protocol assignments
		netip.MustParsePrefix("192.0.2.0/24"),    // documentation
		netip.MustParsePrefix("192.88.99.0/24"),  // 6to4 relays
		netip.MustParsePrefix("192.168.0.0/16"),  // private
		netip.MustParsePrefix("198.18.0.0/15"),   // benchmarking
		netip.MustParsePrefix("198.51.100.0/24"), // documentation
		netip.MustParsePrefix("203.0.113.0/24"),  // documentation
		netip.MustParsePrefix("224.0.0.0/3"),     // multicast, reserved, broadcast
		netip.MustParsePrefix("2001::/23"),       // protocol assignments, with Teredo
		netip.MustParsePrefix("2001:db8::/32"),   // documentation
		netip.MustParsePrefix("2002::/16"),       // 6to4
		netip.MustParsePrefix("3fff::/20"),       // documentation
	}
)

// guard is the address guard. It keeps the URLs that strangers name from reaching the
// operator's own network, apart from the allowed ranges.
type guard struct{ allowed []netip.Prefix }

// isPublic reports whether an address is a public unicast address. An IPv4-mapped IPv6
// address is not.
func isPublic(address netip.Addr) bool {
	return (address.Is4() || globalIPv6.Contains(address)) && !within(specialNets, address)
}

// within reports whether one of the ranges contains the address.
func within(nets []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(nets, func(n netip.Prefix) bool { return n.Contains(address) })
}

// permits reports whether an address is public or in an allowed range.
func (g *guard) permits(address netip.Addr) bool {
	return isPublic(address) || within(g.allowed, address.Unmap().WithZone(""))
}

// checkDial returns ErrAddressRefused unless the guard permits the address. The dialer
// calls it just before each connection, so no DNS answer or redirect can bypass the guard.
// Go passes an IPv4-mapped address as the IPv4 address that it dials.
func (g *guard) checkDial(_, address string, _ syscall.RawConn) error {
	if target, err := netip.ParseAddrPort(address); err != nil || !g.permits(target.Addr()) {
		return ErrAddressRefused
	}
	return nil
}
