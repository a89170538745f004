package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// The values of settings that name places on a network.

type address struct{ host, port string }

func (a *address) set(text string) (err error) {
	a.host, a.port, err = net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(a.port, 10, 16); err != nil || portErr != nil {
		return errors.New("takes a host and a port, such as 127.0.0.1:3000 or [::]:3000")
	}
	return nil
}

func (a *address) String() string { return net.JoinHostPort(a.host, a.port) }

func (a *address) isWildcard() bool {
	ip, err := netip.ParseAddr(a.host)
	return a.host == "" || err == nil && ip.IsUnspecified()
}

var hostAndPort = regexp.MustCompile(`^([\pL\pN_.-]+|\[[^\]]+\])(:\d+)?$`)

// hasPlainHost is false too for an @ in the path, which is the end of a password
// with a slash in it and would be logged, and for a second URL there.
func hasPlainHost(u *url.URL) bool {
	_, err := strconv.ParseUint(cmp.Or(u.Port(), "0"), 10, 16)
	return err == nil && hostAndPort.MatchString(u.Host) && !strings.ContainsAny(u.Path, "@;:")
}

// parseBaseURL accepts an http or https URL that a path can be added to.
func parseBaseURL(text string) (*url.URL, bool) {
	u, err := url.Parse(strings.TrimRight(text, "/"))
	return u, err == nil && (u.Scheme == "http" || u.Scheme == "https") && hasPlainHost(u) && !strings.ContainsAny(text, "?#")
}

type publicURL struct{ URL *url.URL }

func (p *publicURL) set(text string) error {
	u, ok := parseBaseURL(text)
	if !ok || u.User != nil {
		return errors.New("takes an http or https URL with no query or password, such as https://media.example.com")
	}
	p.URL = u
	return nil
}

// withScheme completes an entry that starts with a bare domain name.
func withScheme(entry, scheme string) string {
	if host, _, _ := strings.Cut(entry, "/"); strings.Contains(host, ".") {
		return scheme + "://" + entry
	}
	return entry
}

type servers []*url.URL

func (s *servers) set(text string) error {
	for i, entry := range splitList(text) {
		u, ok := parseBaseURL(withScheme(entry, "https"))
		if !ok {
			return fmt.Errorf("takes http or https URLs with no query, and entry %d is not one", i+1)
		}
		*s = append(*s, u)
	}
	return nil
}

// relays is empty for "off".
type relays []*url.URL

func (r *relays) set(text string) error {
	if strings.EqualFold(text, "off") {
		return nil
	}
	for i, entry := range splitList(text) {
		u, err := url.Parse(withScheme(entry, "wss"))
		if err != nil || u.Scheme != "ws" && u.Scheme != "wss" || u.User != nil || !hasPlainHost(u) {
			return fmt.Errorf("takes ws or wss URLs with no password, or off, and entry %d is not one", i+1)
		}
		u.Host, u.Path, u.Fragment = strings.ToLower(u.Host), strings.TrimRight(u.Path, "/"), ""
		if !slices.ContainsFunc(*r, func(known *url.URL) bool { return known.String() == u.String() }) {
			*r = append(*r, u)
		}
	}
	if len(*r) == 0 {
		return errors.New("takes ws or wss URLs, and holds only quotes")
	}
	return nil
}

type networks []netip.Prefix

func (n *networks) set(text string) error {
	for i, entry := range splitList(text) {
		network, err := netip.ParsePrefix(entry)
		if single, singleErr := netip.ParseAddr(entry); singleErr == nil && single.Zone() == "" {
			network, err = single.Prefix(single.BitLen())
		}
		if err != nil || network.Addr().Is4In6() {
			return fmt.Errorf("takes addresses or CIDR ranges such as 192.168.1.0/24 or fd00::/8, and entry %d is not one", i+1)
		}
		*n = append(*n, network.Masked())
	}
	return nil
}
