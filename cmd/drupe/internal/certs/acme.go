package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
)

const (
	// renewalCheckInterval is how often ACME certificates are checked for renewal.
	renewalCheckInterval = 10 * time.Minute
	// redirectTimeout limits reading a request and writing its response on the plain HTTP port,
	// which serves no blobs.
	redirectTimeout = 15 * time.Second
)

// startACME obtains and renews certificates for ACME_DOMAINS in the background, with retries, until
// stop is called. It returns without waiting for them, and keeps them in folder. Unless
// ACME_HTTP_ADDR is off, it also listens there to answer HTTP challenges and redirect to HTTPS.
func startACME(ctx context.Context, s *config.Settings, folder string, checkInterval time.Duration, log zerolog.Logger) (_ *tls.Config, stop func(), err error) {
	issuer, err := acmeIssuer(s)
	if err != nil {
		return nil, nil, err
	}
	var plain net.Listener
	if issuer.DisableHTTPChallenge = s.AcmeHTTPAddr.Off; !s.AcmeHTTPAddr.Off {
		if plain, err = s.AcmeHTTPAddr.Listen(ctx, "ACME_HTTP_ADDR"); err != nil {
			return nil, nil, err
		}
		issuer.AltHTTPPort, _ = strconv.Atoi(s.AcmeHTTPAddr.Port)
	}

	var magic *certmagic.Config
	configured := make(chan struct{})
	issuer.Logger = newZapLogger(log)
	certificates := certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) {
			<-configured
			return magic, nil
		},
		RenewCheckInterval: checkInterval,
		Logger:             issuer.Logger,
	})
	magic = certmagic.New(certificates, certmagic.Config{
		Storage: &certmagic.FileStorage{Path: folder},
		OCSP:    certmagic.OCSPConfig{DisableStapling: true},
		// These are for clients that send no server name or an unknown one, as a health check does.
		DefaultServerName: s.AcmeDomains[0], FallbackServerName: s.AcmeDomains[0],
		Logger: issuer.Logger,
	})
	acme := certmagic.NewACMEIssuer(magic, issuer)
	magic.Issuers = []certmagic.Issuer{acme}
	close(configured)

	stopRedirecting := func() {}
	if plain != nil {
		stopRedirecting = serveHTTP(plain, acme.HTTPChallengeHandler(redirectToTLS(s.BaseURL(), s.AcmeDomains)))
	}
	ctx, cancel := context.WithCancel(ctx)
	stop = func() {
		cancel()
		certificates.Stop()
		stopRedirecting()
	}
	if err := magic.ManageAsync(ctx, s.AcmeDomains); err != nil {
		stop()
		return nil, nil, fmt.Errorf("ACME_DOMAINS: %w", err)
	}
	log.Info().Strs("domains", s.AcmeDomains).Stringer("ca", s.AcmeCA.URL).Stringer("http", &s.AcmeHTTPAddr).Msg("managing certificates")
	// In ALPN certmagic offers only its challenge's protocol, with which browsers cannot connect.
	tlsConfig := magic.TLSConfig()
	tlsConfig.NextProtos = slices.Concat(httpProtocols(), tlsConfig.NextProtos)
	return tlsConfig, stop, nil
}

// acmeIssuer returns the settings with which certmagic, the ACME library, asks the CA for
// certificates. The port for TLS-ALPN challenges is the server's own, so certmagic finds that port
// taken and leaves the challenges to the server's listener. The field TestCA stays unset, so
// certmagic retries against a staging server only if the CA is Let's Encrypt. acmeIssuer fails if
// ACME_CA_ROOT names a file that cannot be read or holds no certificate.
func acmeIssuer(s *config.Settings) (certmagic.ACMEIssuer, error) {
	issuer := certmagic.ACMEIssuer{CA: s.AcmeCA.URL.String(), Email: string(s.AcmeEmail), Agreed: true, ListenHost: s.BindAddr.Host}
	issuer.AltTLSALPNPort, _ = strconv.Atoi(s.BindAddr.Port)
	if s.AcmeCARoot == "" {
		return issuer, nil
	}
	roots, err := ReadPEM("ACME_CA_ROOT", string(s.AcmeCARoot))
	if issuer.TrustedRoots = x509.NewCertPool(); err == nil && !issuer.TrustedRoots.AppendCertsFromPEM(roots) {
		err = fmt.Errorf("ACME_CA_ROOT: %s holds no certificate in PEM", s.AcmeCARoot)
	}
	return issuer, err
}

// redirectToTLS returns a handler that redirects every request to HTTPS and keeps its method. The
// target is the requested host if that is in domains, and otherwise the host of public.
func redirectToTLS(public *url.URL, domains []string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		target := url.URL{Scheme: "https", Host: public.Host, Path: r.URL.Path, RawPath: r.URL.RawPath, RawQuery: r.URL.RawQuery}
		if asked := strings.ToLower((&url.URL{Host: r.Host}).Hostname()); slices.Contains(domains, asked) {
			target.Host = strings.TrimSuffix(net.JoinHostPort(asked, public.Port()), ":")
		}
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Connection", "close")
		http.Redirect(w, r, target.String(), http.StatusPermanentRedirect)
	})
}

// serveHTTP serves handler on listener in the background. stop closes the server and waits for it.
func serveHTTP(listener net.Listener, handler http.Handler) (stop func()) {
	server := &http.Server{
		Handler: handler, ReadTimeout: redirectTimeout, WriteTimeout: redirectTimeout, MaxHeaderBytes: 64 << 10,
		ErrorLog: stdlog.New(io.Discard, "", 0), // it would log only failed accepts, as the TLS port does
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) })
	return func() {
		_ = server.Close()
		serving.Wait()
	}
}
