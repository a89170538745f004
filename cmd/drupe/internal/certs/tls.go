package certs

import (
	"context"
	"crypto/tls"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
)

// httpProtocols returns the HTTP versions to offer in ALPN, with the preferred one first.
func httpProtocols() []string { return []string{"h2", "http/1.1"} }

// Start returns the TLS configuration that the settings ask for, which is nil for plain HTTP, and a
// function that stops renewals. ACME keeps its state in acmeFolder. The server's listener must be
// open already, since a CA may connect at once.
func Start(ctx context.Context, s *config.Settings, acmeFolder string, log zerolog.Logger) (tlsConfig *tls.Config, stop func(), err error) {
	switch {
	case len(s.AcmeDomains) > 0:
		return startACME(ctx, s, acmeFolder, renewalCheckInterval, log)
	case !bool(s.EnableHTTPS):
		return nil, func() {}, nil
	}
	files := &certFiles{certPath: string(s.TLSCertPath), keyPath: string(s.TLSKeyPath), log: log}
	if s.TLSAutoGenerate {
		err = files.generateIfAbsent(s.BaseURL().Hostname())
	}
	if err == nil {
		err = files.load()
	}
	return &tls.Config{GetCertificate: files.getCertificate, NextProtos: httpProtocols()}, func() {}, err
}
