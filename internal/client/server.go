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
	// Public is set for a server on this machine, to the URL that it knows itself by. No proxy is used for such a one.
	Public *url.URL
	// TLS says how to trust a server on this machine.
	TLS *tls.Config
}

// Host is what a token must name for the server to take it.
func (s Server) Host() string { return signed.HostOf(cmp.Or(s.Public, s.URL)) }

// Has reports whether a URL is on this server.
func (s Server) Has(u *url.URL) bool { return s.rebase(u) != nil }

func (s Server) isLocalAt(u *url.URL) bool { return s.Public != nil && sameOrigin(s.URL, u) }

// rebase returns where we reach a URL under either of the server's names, or nil if it is under neither.
func (s Server) rebase(u *url.URL) *url.URL {
	for _, base := range []*url.URL{cmp.Or(s.Public, s.URL), s.URL} {
		if rest, ok := strings.CutPrefix(u.Path+"/", base.Path+"/"); ok && sameOrigin(base, u) {
			direct := s.at(strings.TrimSuffix(rest, "/"))
			direct.RawQuery = u.RawQuery
			return direct
		}
	}
	return nil
}

func (s Server) at(path string) *url.URL {
	return &url.URL{Scheme: s.URL.Scheme, Host: s.URL.Host, Path: s.URL.Path + "/" + path}
}

// ParseServer reads a URL or a bare host, which means https, or http on loopback.
// Its errors complete a sentence about the text, and never repeat it.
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

var plainHost = regexp.MustCompile(`^([a-z0-9_][a-z0-9_.-]*|\[[0-9a-f:.]+\])(:\d+)?$`)

// parseHTTP gives the host in the one spelling that tokens and terminals need, and drops the fragment.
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
	if _, err := strconv.ParseUint(portOf(u), 10, 16); err != nil || !plainHost.MatchString(u.Host) {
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

func portOf(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}

func hostOf(u *url.URL) string {
	if host := strings.ToLower(u.Hostname()); host != "localhost" {
		return host
	}
	return "127.0.0.1"
}

func sameOrigin(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && hostOf(a) == hostOf(b) && portOf(a) == portOf(b)
}

// staysOnServer allows for the usual redirect from http to https.
func staysOnServer(from, to *url.URL) bool {
	return sameOrigin(from, to) || hostOf(from) == hostOf(to) && portOf(from) == "80" && to.Scheme == "https" && portOf(to) == "443"
}
