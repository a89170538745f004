package upstream

import (
	"errors"
	"net"
	"net/netip"
	"path"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/origin"
)

var noNets = []netip.Prefix{}

// The addresses here are only checked, never dialled.
func TestGuardPermitsOnlyPublicUnicastAndAllowedNets(t *testing.T) {
	g := &guard{[]netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("fd00:1::/32")}}
	for want, addresses := range map[bool]string{
		true: `1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255
			2606:4700::1111 2001:4860::8888 2a00::1 10.1.2.3 ::ffff:10.1.2.3 fd00:1::5`,
		false: `0.0.0.0 0.1.2.3 127.0.0.1 127.255.255.254 10.0.0.1 10.2.0.0 172.16.0.0 172.31.255.255 192.168.1.1 169.254.169.254
			100.64.0.0 100.127.255.255 192.0.0.8 192.0.2.1 198.18.0.1 198.19.255.255 198.51.100.1 203.0.113.1 224.0.0.1 240.0.0.1
			255.255.255.255 :: ::1 fe80::1 fe80::1%eth0 fec0::1 fc00::1 fd00:2::1 ff02::1 100::1 2001:db8::1 3fff::1
			::ffff:127.0.0.1 ::ffff:1.1.1.1 ::127.0.0.1 ::ffff:0:127.0.0.1 64:ff9b::127.0.0.1 64:ff9b:1::1 2002:7f00:1::1 2001:0:1::1`,
	} {
		for address := range strings.FieldsSeq(addresses) {
			if err := g.checkDial("tcp", net.JoinHostPort(address, "80"), nil); (err == nil) != want {
				t.Errorf("%s gives %v", address, err)
			}
		}
	}
	if g.checkDial("tcp", "not an address", nil) == nil {
		t.Error("what cannot be read is permitted")
	}
}

func TestHintsAndMirrorsDoNotReachAPrivateAddress(t *testing.T) {
	r := start(t, setup{Options: Options{AllowNets: noNets}, servers: handlers{origin.Hold(large)}})
	r.gets(large) // which leaves a connection that a hint must not get to use
	private := r.servers[0]
	_, port, _ := net.SplitHostPort(private.Host())
	for _, host := range []string{"127.0.0.1", "localhost", "[::ffff:127.0.0.1]"} {
		for _, scheme := range []string{"", "http://"} {
			request := Request{Hash: hashOf(small), Hints: []string{scheme + host + ":" + port + "/other"}}
			r.misses(request, "address is not public")
			if _, err := r.Probe(r.ctx(), request); !errors.Is(err, ErrSourceFailed) {
				t.Errorf("a probe gave %v", err)
			}
		}
		if _, _, err := r.Mirror(r.ctx(), Mirror{URL: parseURL(t, "http://"+host+":"+port+"/x")}); !errors.Is(err, ErrAddressRefused) {
			t.Errorf("a mirror gave %v", err)
		}
	}
	for _, request := range private.Requests() {
		if path.Dir(request.URL.Path) != "/" || request.URL.Path == "/x" { // the rest it got as the operator's server
			t.Errorf("the private server was asked for %s", request.URL)
		}
	}
}

func TestEveryRedirectIsChecked(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		t.Skip("this system has only one loopback address")
	}
	private := origin.StartOn(t, listener, origin.Serve(small))
	hint := origin.Start(t, origin.RedirectTo(origin.Start(t, origin.RedirectTo(private.URL)).URL))
	r := start(t, setup{})
	r.misses(requestFor(small, hint), "address is not public")
	if _, _, err := r.Mirror(r.ctx(), Mirror{URL: parseURL(t, hint.URL+"/x")}); !errors.Is(err, ErrAddressRefused) {
		t.Errorf("a mirror gave %v", err)
	}
	private.WasAsked(t)
}

func TestOperatorsPublicServerCannotRedirectToAPrivateOne(t *testing.T) {
	private := origin.Start(t, origin.Serve(small))
	r := start(t, setup{Options: Options{AllowNets: noNets}, servers: handlers{origin.RedirectTo(private.URL)}})
	r.isPublic = func(peer netip.Addr) bool { return peer.IsLoopback() }
	r.misses(requestFor(small), "address is not public")
	private.WasAsked(t)
}
