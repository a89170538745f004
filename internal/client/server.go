package client

import (
	"cmp"
	"crypto/tls"
	"errors"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/net/idna"

	"github.com/drupe-cache/drupe/internal/signed"
)

// Server is a Blossom server, and how to reach it.
type Server struct {
	URL *url.URL
	// Public is set only for a server on this machine, and is that server's public URL. Such a
	// server is never reached through a proxy.
	Public *url.URL
	// TLS says how to trust a server on this machine.
	TLS *tls.Config
}

// Host returns the host that a token must name for the server to accept it.
func (s Server) Host() string { return signed.HostOf(cmp.Or(s.Public, s.URL)) }

// Has reports whether a URL is on this server.
func (s Server) Has(u *url.URL) bool { return s.rebase(u) != nil }

// isLocalAt reports whether s is a server on this machine and u has the origin of s.URL.
func (s Server) isLocalAt(u *url.URL) bool { return s.Public != nil && sameOrigin(s.URL, u) }

// rebase rewrites a URL under s.Public or s.URL to the same path and query under s.URL. It returns
// nil for any other URL.
func (s Server) rebase(u *url.URL) *url.URL {
	for _, base := range []*url.URL{cmp.Or(s.Public, s.URL), s.URL} {
		if rest, ok := strings.CutPrefix(u.Path+"/", base.Path+"/"); ok && sameOrigin(base, u) {
			direct := s.urlFor(strings.TrimSuffix(rest, "/"))
			direct.RawQuery = u.RawQuery
			return direct
		}
	}
	return nil
}

// urlFor returns the URL of a path on the server. The path has no leading slash.
func (s Server) urlFor(path string) *url.URL {
	return &url.URL{Scheme: s.URL.Scheme, Host: s.URL.Host, Path: s.URL.Path + "/" + path}
}

// ParseServer reads a URL or a bare host, which means https, or http on loopback. An error's text
// lacks a subject, as in "is not a valid http or https address", for the caller to add. It never
// quotes the input.
func ParseServer(text string) (Server, error) {
	bare := !strings.Contains(text, "://")
	if bare {
		text = "https://" + text
	}
	u, err := parseHTTP(text)
	if err != nil {
		return Server{}, err
	}
	if strings.ContainsAny(text, "?#@") || hashInText.MatchString(text) {
		return Server{}, errors.New("has more than a server's address in it")
	}
	if bare && IsLoopback(u.Hostname()) {
		u.Scheme = "http"
	}
	u.Path, u.RawPath = strings.TrimRight(u.Path, "/"), ""
	return Server{URL: u}, nil
}

var validHost = regexp.MustCompile(`^([a-z0-9_][a-z0-9_.-]*|\[[0-9a-f:.]+\])(:\d+)?$`)

// parseHTTP parses an http or https URL with no user name. It puts the host in lower case and
// ASCII, as tokens and terminals need it, and drops the fragment.
func parseHTTP(text string) (*url.URL, error) {
	malformed := errors.New("is not a valid http or https address")
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" {
		return nil, malformed
	}
	if u.User != nil {
		return nil, errors.New("has a user name or password, which Blossom does not use")
	}
	if name, err := idna.Lookup.ToASCII(u.Hostname()); err == nil {
		u.Host = strings.Replace(u.Host, u.Hostname(), name, 1)
	}
	u.Host, u.Fragment, u.RawFragment = strings.ToLower(u.Host), "", ""
	if _, err := strconv.ParseUint(portOf(u), 10, 16); err != nil || !validHost.MatchString(u.Host) {
		return nil, malformed
	}
	return u, nil
}

// IsLoopback reports whether a host can only be this machine.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

func originOf(u *url.URL) string { return u.Scheme + "://" + u.Host }

// portOf returns the URL's port, or the default port of its scheme.
func portOf(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}

// hostOf returns the URL's host name for comparing: in lower case, and with localhost as 127.0.0.1.
func hostOf(u *url.URL) string {
	if host := strings.ToLower(u.Hostname()); host != "localhost" {
		return host
	}
	return "127.0.0.1"
}

func sameOrigin(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && hostOf(a) == hostOf(b) && portOf(a) == portOf(b)
}

// staysOnServer reports whether a redirect keeps its origin, or only goes from port 80 to https on
// port 443 of the same host.
func staysOnServer(from, to *url.URL) bool {
	return sameOrigin(from, to) || hostOf(from) == hostOf(to) && portOf(from) == "80" && to.Scheme == "https" && portOf(to) == "443"
}
