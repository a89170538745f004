package clientip

import (
	"bytes"
	"net/netip"
	"testing"
)

func TestClientIsTheRightmostAddressThatIsNoProxy(t *testing.T) {
	proxies := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24"), netip.MustParsePrefix("127.0.0.0/8")}
	for _, c := range [][3]string{
		{"198.51.100.1", "127.0.0.1", "198.51.100.1"},
		{"192.168.1.1", "198.51.100.1", "192.168.1.1"},
		{"127.0.0.1", "", "127.0.0.1"},
		{"127.0.0.1", "127.0.0.1, 198.51.100.1", "198.51.100.1"},
		{"127.0.0.1", "203.0.113.9,198.51.100.1 , 10.0.0.2,,", "198.51.100.1"},
		{"127.0.0.1", "203.0.113.9\n198.51.100.1\n10.0.0.2", "198.51.100.1"},
		{"127.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"},
		{"127.0.0.1", "198.51.100.1:4711", "198.51.100.1"},
		{"127.0.0.1", "[2001:db8::1]:4711", "2001:db8::1"},
		{"127.0.0.1", "[2001:db8::1]", "2001:db8::1"},
		{"127.0.0.1", "198.51.100.1, ::ffff:10.0.0.2", "198.51.100.1"},
		{"127.0.0.1", "127.0.0.1, unknown", "invalid IP"},
	} {
		if got := BehindProxies(netip.MustParseAddr(c[0]), bytes.Split([]byte(c[1]), []byte("\n")), proxies); got.String() != c[2] {
			t.Errorf("from %s, %q gave %s", c[0], c[1], got)
		}
	}
}

func TestOnlyLoopbackAndPrivateClientsAreExempt(t *testing.T) {
	for want, addresses := range map[bool][]string{
		true:  {"127.0.0.9", "::1", "10.1.2.3", "172.16.0.1", "172.31.255.255", "192.168.0.1", "fd00::1", "fc00::1", "::ffff:10.0.0.1"},
		false: {"172.32.0.1", "100.64.0.1", "169.254.0.1", "fe80::1%eth0", "0.0.0.0", "192.0.2.1", "2001:db8::1", "64:ff9b::a00:1", "unknown"},
	} {
		for _, address := range addresses {
			if IsPrivate(parseForwarded([]byte(address))) != want {
				t.Errorf("%s: want %t", address, want)
			}
		}
	}
}
