package config

import (
	"errors"
	"net"
	"net/url"
	"slices"
	"strings"
)

// UsesTLS reports whether the server speaks TLS, with certificate files or through ACME.
func (s *Settings) UsesTLS() bool { return bool(s.EnableHTTPS) || len(s.AcmeDomains) > 0 }

// checkTLS warns of TLS and ACME settings that do not fit together. With ACME it also completes and
// checks ACME_HTTP_ADDR.
func (s *Settings) checkTLS() (warnings []string, err error) {
	if public := s.PublicURL.URL; public != nil && public.Scheme == "http" && s.UsesTLS() {
		warnings = append(warnings, "PUBLIC_URL starts with http://, but the server speaks only TLS")
	}
	if len(s.AcmeDomains) == 0 {
		if s.AcmeEmail != "" || s.AcmeCARoot != "" {
			warnings = append(warnings, "ACME_EMAIL and ACME_CA_ROOT have no effect without ACME_DOMAINS")
		}
		return warnings, nil
	}
	if host := s.BaseURL().Hostname(); !slices.Contains(s.AcmeDomains, strings.ToLower(host)) {
		warnings = append(warnings, "the host of PUBLIC_URL is not in ACME_DOMAINS, so the certificates do not cover it")
	}
	if s.PublicURL.URL == nil && s.BindAddr.Port != "443" {
		warnings = append(warnings, "BIND_ADDR is not on port 443, so blob URLs and redirects name its port; if 443 is forwarded to it, set PUBLIC_URL")
	}
	return warnings, s.completeHTTPAddr()
}

// completeHTTPAddr defaults ACME_HTTP_ADDR to port 80 on the host of BIND_ADDR, and fails if the
// two addresses conflict.
func (s *Settings) completeHTTPAddr() error {
	secure, plain := &s.BindAddr, &s.AcmeHTTPAddr
	if plain.isUnset() {
		plain.Address = Address{secure.Host, "80"}
	}
	switch {
	case plain.Off:
	case plain.Port == secure.Port && secure.Port != "0":
		return errors.New("ACME_HTTP_ADDR has the port of BIND_ADDR, where TLS is spoken; give it another, or off")
	case plain.Host != secure.Host && !plain.isWildcard() && !secure.isWildcard():
		// certmagic knows one host for both ports, and would open the one that it found free.
		return errors.New("ACME_HTTP_ADDR must have the host of BIND_ADDR, or one of them be on every interface")
	}
	return nil
}

// BaseURL returns the URL at which clients reach the server: PUBLIC_URL, or else the first ACME
// domain, or else the local form of BIND_ADDR.
func (s *Settings) BaseURL() *url.URL {
	switch {
	case s.PublicURL.URL != nil:
		return s.PublicURL.URL
	case len(s.AcmeDomains) > 0:
		return &url.URL{Scheme: "https", Host: strings.TrimSuffix(net.JoinHostPort(s.AcmeDomains[0], s.BindAddr.Port), ":443")}
	}
	return s.BindAddr.LocalURL(s.UsesTLS())
}
