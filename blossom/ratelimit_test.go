package blossom

import (
	"bytes"
	"net/netip"
	"testing"
	"time"
)

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}

func TestClientIsTheRightmostAddressThatIsNoProxy(t *testing.T) {
	proxies := append([]netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}, loopback...)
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
		if got := clientBehind(netip.MustParseAddr(c[0]), bytes.Split([]byte(c[1]), []byte("\n")), proxies); got.String() != c[2] {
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
			if isExempt(parseForwarded([]byte(address))) != want {
				t.Errorf("%s: want %t", address, want)
			}
		}
	}
}

func TestWritesMissesAndListsAreLimitedAndHitsAreNot(t *testing.T) {
	r := start(t, setup{server: Options{RateLimit: 6, TrustedProxies: loopback, Mirror: Public, Report: Public}})
	r.upload(alice, photo).is(201)
	limited := [][2]string{
		{"PUT", "/upload"}, {"PATCH", "/upload"}, {"HEAD", "/upload"}, {"PUT", "/mirror"}, {"PUT", "/report"}, {"DELETE", "/" + hexOf(photo)},
		{"GET", "/" + hexOf(video)}, {"HEAD", "/" + hexOf(video)}, {"GET", "/list"}, {"GET", "/list/" + alice.Hex()},
	}
	ask := func(request [2]string, client string) reply {
		return r.do(request[0], request[1], nil, "X-Forwarded-For", client)
	}
	miss := limited[6]
	for range 6 {
		ask(miss, "2001:db8::1").is(404)
	}
	for _, request := range limited {
		ask(request, "10.0.0.1, 2001:db8::ffff").refused(429, "6 writes").header("Retry-After", "10")
		ask(miss, "192.168.0.1").is(404)
		r.get(photo, "X-Forwarded-For", "2001:db8::1").is(200)
		ask([2]string{"OPTIONS", request[1]}, "2001:db8::1").is(204)
	}
	ask(miss, "2001:db8:0:1::1").is(404)

	r.clock.Advance(7500 * time.Millisecond)
	waiting := lengthLine(video) + "Expect: 100-continue\r\nX-Forwarded-For: 2001:db8::1\r\n"
	r.dial().beginUpload(video, waiting).reply().is(429).header("Retry-After", "3")
	r.clock.Advance(3 * time.Second)
	w := r.dial().beginUpload(video, waiting)
	if w.head().StatusCode != 100 {
		t.Fatal("the wait was not enough")
	}
	w.send("%s", video).reply().is(201) // so it was charged once
	ask(limited[8], "2001:db8::1").is(429)
}

func TestForwardedForIsIgnoredFromOtherPeers(t *testing.T) {
	r := start(t, setup{server: Options{RateLimit: 1}})
	for range 3 {
		r.get(photo, "X-Forwarded-For", "198.51.100.1").is(404)
	}
}

func TestLimiterForgetsRatherThanGrows(t *testing.T) {
	l, now := newRateLimiter(1), time.Now()
	for i := range maxLimitedClients + 5000 {
		l.take(networkOf(netip.AddrFrom4([4]byte{11, byte(i >> 16), byte(i >> 8), byte(i)})), now)
	}
	if l.clients.CleanUp(); l.clients.EstimatedSize() > maxLimitedClients {
		t.Errorf("it holds %d clients", l.clients.EstimatedSize())
	}
}
