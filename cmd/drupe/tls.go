package main

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/rs/zerolog"
)

// How the settings for TLS fit together, and which source of certificates they choose.

// httpProtocol is all that is offered, since fasthttp does not speak h2.
const httpProtocol = "http/1.1"

func (s *settings) usesTLS() bool { return bool(s.EnableHTTPS) || len(s.AcmeDomains) > 0 }

func (s *settings) checkTLS() (warnings []string, err error) {
	if public := s.PublicURL.URL; public != nil && public.Scheme == "http" && s.usesTLS() {
		warnings = append(warnings, "PUBLIC_URL starts with http://, but the server speaks only TLS")
	}
	if len(s.AcmeDomains) == 0 {
		if s.AcmeEmail != "" || s.AcmeCARoot != "" {
			warnings = append(warnings, "ACME_EMAIL and ACME_CA_ROOT have no effect without ACME_DOMAINS")
		}
		return warnings, nil
	}
	if host := s.publicURL().Hostname(); !slices.Contains(s.AcmeDomains, strings.ToLower(host)) {
		warnings = append(warnings, "the host of PUBLIC_URL is not in ACME_DOMAINS, so the certificates do not cover it")
	}
	if s.PublicURL.URL == nil && s.BindAddr.port != "443" {
		warnings = append(warnings, "BIND_ADDR is not on port 443, so blob URLs and redirects name its port; if 443 is forwarded to it, set PUBLIC_URL")
	}
	return warnings, s.settleHTTPAddr()
}

func (s *settings) settleHTTPAddr() error {
	secure, plain := &s.BindAddr, &s.AcmeHTTPAddr
	if plain.unset() {
		plain.address = address{secure.host, "80"}
	}
	switch {
	case plain.off:
	case plain.port == secure.port && secure.port != "0":
		return errors.New("ACME_HTTP_ADDR has the port of BIND_ADDR, where TLS is spoken; give it another, or off")
	case plain.host != secure.host && !plain.isWildcard() && !secure.isWildcard():
		// certmagic knows one host for both ports, and would open the one that it found free.
		return errors.New("ACME_HTTP_ADDR must have the host of BIND_ADDR, or one of them be on every interface")
	}
	return nil
}

func (s *settings) publicURL() *url.URL {
	switch {
	case s.PublicURL.URL != nil:
		return s.PublicURL.URL
	case len(s.AcmeDomains) > 0:
		return &url.URL{Scheme: "https", Host: strings.TrimSuffix(net.JoinHostPort(s.AcmeDomains[0], s.BindAddr.port), ":443")}
	}
	return s.BindAddr.localURL(s.usesTLS())
}

// startTLS returns no config for plain HTTP. The listener must be open, since a CA may call at once.
func (s *settings) startTLS(ctx context.Context, acmeFolder string, log zerolog.Logger) (config *tls.Config, stop func(), err error) {
	switch {
	case len(s.AcmeDomains) > 0:
		return s.startACME(ctx, acmeFolder, renewalCheckInterval, log)
	case !bool(s.EnableHTTPS):
		return nil, func() {}, nil
	}
	files := &certFiles{certPath: string(s.TLSCertPath), keyPath: string(s.TLSKeyPath), log: log}
	if s.TLSAutoGenerate {
		err = files.generateIfAbsent(s.publicURL().Hostname())
	}
	if err == nil {
		err = files.load()
	}
	return &tls.Config{GetCertificate: files.certificate, NextProtos: []string{httpProtocol}}, func() {}, err
}
