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
	if s.AcmeHTTPAddr.unset() {
		s.AcmeHTTPAddr.address = address{s.BindAddr.host, "80"}
	}
	if s.AcmeHTTPAddr.port == s.BindAddr.port && s.BindAddr.port != "0" && s.AcmeHTTPAddr.host == s.BindAddr.host {
		return nil, errors.New("ACME_HTTP_ADDR is the same as BIND_ADDR, where TLS is spoken; give it another port, or off")
	}
	return warnings, nil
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
