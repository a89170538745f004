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

// Which server the client commands talk to, and how they reach it.

type serverURL struct{ client.Server }

// A field whose type is not a config.Value is left unset without any error.
var _ config.Value = (*serverURL)(nil)

func (s *serverURL) Set(text string) (err error) {
	if s.Server, err = client.ParseServer(text); err != nil {
		return fmt.Errorf("%w; it takes a host or a URL, such as blossom.example.com or http://127.0.0.1:3000", err)
	}
	return nil
}

// chooseServer knows the local server also when it is named by its address.
func (s *session) chooseServer(named serverURL) (client.Server, error) {
	local, err := s.localServer()
	switch {
	case named.URL == nil && err != nil:
		return local, fmt.Errorf("%w\nCorrect that, or %s", err, chooseServer)
	case named.URL == nil, err == nil && named.URL.Path == "" && client.Server{URL: local.URL}.Has(named.URL):
		return local, nil
	}
	return named.Server, nil
}

// localServer is the one that this folder's settings describe. Its public name
// comes from them too, since a server's own word could name any other.
func (s *session) localServer() (client.Server, error) {
	set, err := s.from.ServerSettings("BIND_ADDR", "PUBLIC_URL", "ENABLE_HTTPS", "ACME_DOMAINS")
	if err != nil {
		return client.Server{}, err
	}
	local := client.Server{URL: set.BindAddr.LocalURL(set.UsesTLS()), Public: set.BaseURL()}
	// Or a .env could have tokens for any server sent to another.
	if !isThisMachine(local.URL.Hostname()) {
		return client.Server{URL: local.URL}, nil
	}
	if !set.UsesTLS() {
		return local, nil
	}
	// On loopback no one stands between us, and plain HTTP is the default there.
	local.TLS = &tls.Config{ServerName: local.Public.Hostname(), InsecureSkipVerify: client.IsLoopback(local.URL.Hostname())}
	if len(set.AcmeDomains) > 0 {
		local.TLS.ServerName = set.AcmeDomains[0]
		return local, nil
	}
	// Without the certificate, the connection fails and says why.
	files, _ := s.from.ServerSettings("TLS_CERT_PATH")
	if own, err := certs.ReadPEM("TLS_CERT_PATH", string(files.TLSCertPath)); err == nil {
		local.TLS.RootCAs = x509.NewCertPool()
		local.TLS.RootCAs.AppendCertsFromPEM(own)
	}
	return local, nil
}

func isThisMachine(host string) bool {
	own, _ := net.InterfaceAddrs()
	return client.IsLoopback(host) || slices.ContainsFunc(own, func(address net.Addr) bool {
		network, ok := address.(*net.IPNet)
		return ok && network.IP.Equal(net.ParseIP(host))
	})
}

// serverFlagged is false for a server that is only a default, as DRUPE_SERVER's is.
func (s *session) serverFlagged() bool { return s.from.HasFlag(config.ServerVariable) }

// serverOf returns the server that a reference means. A URL means its own, unless --server says otherwise.
func (s *session) serverOf(ref client.Ref) client.Server {
	if ref.URL == nil || s.serverFlagged() || s.server.Has(ref.URL) {
		return s.server
	}
	return ref.Server()
}

func proxyOf(getenv func(string) string) func(*url.URL) (*url.URL, error) {
	either := func(name string) string { return cmp.Or(getenv(name), getenv(strings.ToLower(name))) }
	proxies := httpproxy.Config{HTTPProxy: either("HTTP_PROXY"), HTTPSProxy: either("HTTPS_PROXY"), NoProxy: either("NO_PROXY")}
	return proxies.ProxyFunc()
}
