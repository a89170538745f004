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

// The values of settings that name places on a network.

type Address struct{ Host, Port string }

func (a *Address) Set(text string) (err error) {
	a.Host, a.Port, err = net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(a.Port, 10, 16); err != nil || portErr != nil {
		return errors.New("takes a host and a port, such as 127.0.0.1:3000 or [::]:3000")
	}
	return nil
}

func (a *Address) String() string { return net.JoinHostPort(a.Host, a.Port) }

func (a *Address) isWildcard() bool {
	ip, err := netip.ParseAddr(a.Host)
	return a.Host == "" || err == nil && ip.IsUnspecified()
}

// localURL is how this machine reaches the address.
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

func (a *addressOrOff) unset() bool { return *a == addressOrOff{} }

func (a *addressOrOff) String() string {
	if a.Off {
		return "off"
	}
	return a.Address.String()
}

var domainName = regexp.MustCompile(`^([a-z0-9-]{1,63}\.)*[a-z][a-z0-9-]{0,62}$`)

// domains are in lower case and ASCII, as certificates have them.
type Domains []string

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

type email string

func (e *email) Set(text string) error {
	parsed, err := mail.ParseAddress(strings.TrimPrefix(text, "mailto:"))
	if err != nil {
		return errors.New("takes one e-mail address")
	}
	*e = email(parsed.Address)
	return nil
}

type directoryURL struct{ URL *url.URL }

func (d *directoryURL) Set(text string) (err error) {
	if d.URL, err = url.Parse(text); err != nil || d.URL.Scheme != "https" || d.URL.User != nil || !hasPlainHost(d.URL) {
		return errors.New("takes the https URL of an ACME directory")
	}
	return nil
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

func (p *publicURL) Set(text string) error {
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

// relays is empty for "off".
type relays []*url.URL

func (r *relays) Set(text string) error {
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

// proxies is empty for "off".
type proxies networks

func (p *proxies) Set(text string) error {
	if strings.EqualFold(text, "off") {
		return nil
	}
	return (*networks)(p).Set(text)
}

// listen turns a port of 0 into the real one.
func (a *Address) Listen(ctx context.Context, setting string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", a.String())
	if err != nil {
		return nil, fmt.Errorf("%s: %w%s", setting, err, listenAdvice(err))
	}
	_, a.Port, _ = net.SplitHostPort(listener.Addr().String())
	return listener, nil
}

func listenAdvice(err error) string {
	if errors.Is(err, fs.ErrPermission) {
		return "; a port below 1024 needs root or CAP_NET_BIND_SERVICE"
	}
	return ""
}
