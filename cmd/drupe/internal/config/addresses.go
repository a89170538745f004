package config

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/mail"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/idna"
)

// This file has the Value types for addresses, URLs and domain names.

// Address is a host and a port to listen on. An empty host means every interface.
type Address struct{ Host, Port string }

// Set parses "host:port".
func (a *Address) Set(text string) (err error) {
	a.Host, a.Port, err = net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(a.Port, 10, 16); err != nil || portErr != nil {
		return errors.New("takes a host and a port, such as 127.0.0.1:3000 or [::]:3000")
	}
	return nil
}

func (a *Address) String() string { return net.JoinHostPort(a.Host, a.Port) }

// isWildcard reports whether the address is on every interface.
func (a *Address) isWildcard() bool {
	ip, err := netip.ParseAddr(a.Host)
	return a.Host == "" || err == nil && ip.IsUnspecified()
}

// LocalURL returns the URL at which this machine reaches the address, with https if secure is true.
func (a *Address) LocalURL(secure bool) *url.URL {
	u := &url.URL{Scheme: "http", Host: a.String()}
	if a.isWildcard() {
		u.Host = net.JoinHostPort("127.0.0.1", a.Port)
	}
	if secure {
		u.Scheme = "https"
	}
	return u
}

// addressOrOff is an address to listen on, or "off".
type addressOrOff struct {
	Address
	Off bool
}

func (a *addressOrOff) Set(text string) error {
	if a.Off = strings.EqualFold(text, "off"); !a.Off && a.Address.Set(text) != nil {
		return errors.New("takes a host and a port such as 0.0.0.0:80, or off")
	}
	return nil
}

// isUnset reports whether the setting is neither an address nor "off".
func (a *addressOrOff) isUnset() bool { return *a == addressOrOff{} }

func (a *addressOrOff) String() string {
	if a.Off {
		return "off"
	}
	return a.Address.String()
}

var domainName = regexp.MustCompile(`^([a-z0-9-]{1,63}\.)*[a-z][a-z0-9-]{0,62}$`)

// Domains is a list of domain names without duplicates, in lower case and ASCII as certificates
// have them.
type Domains []string

// Set parses a list of names, and converts international ones to ASCII.
func (d *Domains) Set(text string) error {
	for i, entry := range splitList(text) {
		name, err := idna.Lookup.ToASCII(strings.TrimSuffix(entry, "."))
		if err != nil || !domainName.MatchString(name) {
			return fmt.Errorf("takes names such as media.example.com, with no scheme, port or wildcard, and entry %d is not one", i+1)
		}
		if !slices.Contains(*d, name) {
			*d = append(*d, name)
		}
	}
	if len(*d) == 0 {
		return errors.New("takes domain names, and holds only quotes")
	}
	return nil
}

// email is one e-mail address, without a display name.
type email string

func (e *email) Set(text string) error {
	parsed, err := mail.ParseAddress(strings.TrimPrefix(text, "mailto:"))
	if err != nil {
		return errors.New("takes one e-mail address")
	}
	*e = email(parsed.Address)
	return nil
}

// directoryURL is the https URL of an ACME directory.
type directoryURL struct{ URL *url.URL }

func (d *directoryURL) Set(text string) (err error) {
	if d.URL, err = url.Parse(text); err != nil || d.URL.Scheme != "https" || d.URL.User != nil || !hasValidHost(d.URL) {
		return errors.New("takes the https URL of an ACME directory")
	}
	return nil
}

var hostAndPort = regexp.MustCompile(`^([\pL\pN_.-]+|\[[^\]]+\])(:\d+)?$`)

// hasValidHost reports whether u has a well-formed host and port, and no "@", ";" or ":" in its
// path. An "@" there is the end of a password that has a slash in it, which would be logged. The
// other two are signs of a second URL.
func hasValidHost(u *url.URL) bool {
	_, err := strconv.ParseUint(cmp.Or(u.Port(), "0"), 10, 16)
	return err == nil && hostAndPort.MatchString(u.Host) && !strings.ContainsAny(u.Path, "@;:")
}

// parseBaseURL parses an http or https URL that a path can be appended to. It drops trailing
// slashes, and returns false for a URL with a query or a fragment.
func parseBaseURL(text string) (*url.URL, bool) {
	u, err := url.Parse(strings.TrimRight(text, "/"))
	return u, err == nil && (u.Scheme == "http" || u.Scheme == "https") && hasValidHost(u) && !strings.ContainsAny(text, "?#")
}

// publicURL is the base URL at which clients reach the server. URL is nil if it is unset.
type publicURL struct{ URL *url.URL }

func (p *publicURL) Set(text string) error {
	u, ok := parseBaseURL(text)
	if !ok || u.User != nil {
		return errors.New("takes an http or https URL with no query or password, such as https://media.example.com")
	}
	p.URL = u
	return nil
}

// withScheme puts the scheme before an entry that starts with a bare domain name.
func withScheme(entry, scheme string) string {
	if host, _, _ := strings.Cut(entry, "/"); strings.Contains(host, ".") {
		return scheme + "://" + entry
	}
	return entry
}

// servers is a list of base URLs of Blossom servers. A bare domain name means https.
type servers []*url.URL

func (s *servers) Set(text string) error {
	for i, entry := range splitList(text) {
		u, ok := parseBaseURL(withScheme(entry, "https"))
		if !ok {
			return fmt.Errorf("takes http or https URLs with no query, and entry %d is not one", i+1)
		}
		*s = append(*s, u)
	}
	return nil
}

// relays is a list of relay URLs without duplicates. It is empty for "off".
type relays []*url.URL

func (r *relays) Set(text string) error {
	if strings.EqualFold(text, "off") {
		return nil
	}
	for i, entry := range splitList(text) {
		u, err := url.Parse(withScheme(entry, "wss"))
		if err != nil || u.Scheme != "ws" && u.Scheme != "wss" || u.User != nil || !hasValidHost(u) {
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

// networks is a list of IP ranges. A single address is a range of one.
type networks []netip.Prefix

func (n *networks) Set(text string) error {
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

// proxies is a list of the IP ranges of trusted proxies. It is empty for "off".
type proxies networks

func (p *proxies) Set(text string) error {
	if strings.EqualFold(text, "off") {
		return nil
	}
	return (*networks)(p).Set(text)
}

// Listen opens a TCP listener on the address, and replaces a port of 0 with the one that it got.
// Its error names the setting.
func (a *Address) Listen(ctx context.Context, setting string) (net.Listener, error) {
	// TCP keep-alive costs each connection four system calls, and the server's own timeouts already
	// end a connection whose peer has gone.
	listener, err := (&net.ListenConfig{KeepAlive: -1}).Listen(ctx, "tcp", a.String())
	if err != nil {
		return nil, fmt.Errorf("%s: %w%s", setting, err, listenAdvice(err))
	}
	_, a.Port, _ = net.SplitHostPort(listener.Addr().String())
	return listener, nil
}

// listenAdvice returns advice to append to a permission error from Listen, and "" for other errors.
func listenAdvice(err error) string {
	if errors.Is(err, fs.ErrPermission) {
		return "; a port below 1024 needs root or CAP_NET_BIND_SERVICE"
	}
	return ""
}
