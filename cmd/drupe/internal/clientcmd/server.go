package clientcmd

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpproxy"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/certs"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/internal/client"
)

// This file chooses the server that the client commands talk to, and how they reach it.

// serverURL is the value of --server or DRUPE_SERVER. Its URL is nil if neither is set.
type serverURL struct{ client.Server }

// A field whose type is not a config.Value is left unset without any error.
var _ config.Value = (*serverURL)(nil)

func (s *serverURL) Set(text string) (err error) {
	if s.Server, err = client.ParseServer(text); err != nil {
		return fmt.Errorf("%w; it takes a host or a URL, such as blossom.example.com or http://127.0.0.1:3000", err)
	}
	return nil
}

// chooseServer returns the named server, or the local server if none is named. A name that is the
// local server's address also gives the local server, with its public URL and TLS settings.
func (s *session) chooseServer(named serverURL) (client.Server, error) {
	local, err := s.localServer()
	switch {
	case named.URL == nil && err != nil:
		return local, fmt.Errorf("%w\nCorrect that, or %s", err, adviceChooseServer)
	case named.URL == nil, err == nil && named.URL.Path == "" && client.Server{URL: local.URL}.Has(named.URL):
		return local, nil
	}
	return named.Server, nil
}

// localServer returns the server that drupe serve would run in this folder. Its public URL comes
// from the settings and never from the server, which could claim any other server's name.
func (s *session) localServer() (client.Server, error) {
	set, err := s.sources.ServerSettings("BIND_ADDR", "PUBLIC_URL", "ENABLE_HTTPS", "ACME_DOMAINS")
	if err != nil {
		return client.Server{}, err
	}
	local := client.Server{URL: set.BindAddr.LocalURL(set.UsesTLS()), Public: set.BaseURL()}
	// Only a server on this machine gets a public URL. Otherwise a .env could have tokens that
	// name one server sent to another.
	if !isThisMachine(local.URL.Hostname()) {
		return client.Server{URL: local.URL}, nil
	}
	if !set.UsesTLS() {
		return local, nil
	}
	// The certificate is not verified on loopback, where no one can intercept and plain HTTP is the default.
	local.TLS = &tls.Config{ServerName: local.Public.Hostname(), InsecureSkipVerify: client.IsLoopback(local.URL.Hostname())}
	if len(set.AcmeDomains) > 0 {
		local.TLS.ServerName = set.AcmeDomains[0]
		return local, nil
	}
	// Without the certificate, the connection fails and says why.
	files, _ := s.sources.ServerSettings("TLS_CERT_PATH")
	if own, err := certs.ReadPEM("TLS_CERT_PATH", string(files.TLSCertPath)); err == nil {
		local.TLS.RootCAs = x509.NewCertPool()
		local.TLS.RootCAs.AppendCertsFromPEM(own)
	}
	return local, nil
}

// isThisMachine reports whether host is loopback or an address of one of this machine's interfaces.
func isThisMachine(host string) bool {
	own, _ := net.InterfaceAddrs()
	return client.IsLoopback(host) || slices.ContainsFunc(own, func(address net.Addr) bool {
		network, ok := address.(*net.IPNet)
		return ok && network.IP.Equal(net.ParseIP(host))
	})
}

// hasServerFlag reports whether --server was given. The flag overrides the server in a URL, while
// DRUPE_SERVER is only a default.
func (s *session) hasServerFlag() bool { return s.sources.HasFlag(config.ServerVariable) }

// serverOf returns the server to ask about a blob. A URL means its own server unless --server is
// given, and a hash or a URI means the session's.
func (s *session) serverOf(ref client.Ref) client.Server {
	if ref.URL == nil || s.hasServerFlag() || s.server.Has(ref.URL) {
		return s.server
	}
	return ref.Server()
}

// proxyOf returns a function that picks the proxy for a URL by HTTP_PROXY, HTTPS_PROXY and
// NO_PROXY, in upper or lower case.
func proxyOf(getenv func(string) string) func(*url.URL) (*url.URL, error) {
	either := func(name string) string { return cmp.Or(getenv(name), getenv(strings.ToLower(name))) }
	proxies := httpproxy.Config{HTTPProxy: either("HTTP_PROXY"), HTTPSProxy: either("HTTPS_PROXY"), NoProxy: either("NO_PROXY")}
	return proxies.ProxyFunc()
}
