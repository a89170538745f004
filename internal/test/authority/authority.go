// Package authority runs pebble, a real ACME server, on loopback for tests.
package authority

import (
	"crypto/x509"
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
	"github.com/miekg/dns"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Authority is a running ACME server. It resolves every domain name to 127.0.0.1.
type Authority struct {
	*httptest.Server
	// Settings make Drupe use this authority. Each is NAME=value.
	Settings []string
	// Roots holds the root of the certificates that the authority issues.
	Roots *x509.CertPool
}

// Start runs an authority until the test ends. It validates challenges on the two ports, and
// issues certificates with the given validity.
func Start(t *testing.T, httpPort, tlsPort int, validity time.Duration) *Authority {
	t.Setenv("PEBBLE_VA_NOSLEEP", "1")
	t.Setenv("PEBBLE_WFE_NONCEREJECT", "0")
	quiet, store := log.New(io.Discard, "", 0), db.NewMemoryStore()
	signer := ca.New(quiet, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {ValidityPeriod: uint64(validity.Seconds())}})
	front := wfe.New(quiet, store, va.New(quiet, httpPort, tlsPort, false, startDNS(t), store), signer, nil, false, false, 0, 0)
	a := &Authority{Server: httptest.NewTLSServer(front.Handler()), Roots: x509.NewCertPool()}
	t.Cleanup(a.Close)
	a.Roots.AddCert(signer.GetRootCert(0).Cert)

	root := filepath.Join(t.TempDir(), "root.pem")
	testkit.Must(t, os.WriteFile(root, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: a.Certificate().Raw}), 0o600))
	a.Settings = []string{"ACME_CA=" + a.URL + wfe.DirectoryPath, "ACME_CA_ROOT=" + root}
	return a
}

// startDNS runs a DNS server over TCP that answers every A query with 127.0.0.1.
func startDNS(t *testing.T) (address string) {
	listener := testkit.Listen(t)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		_ = dns.ActivateAndServe(listener, nil, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			if q := query.Question[0]; q.Qtype == dns.TypeA {
				reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass}, A: net.IPv4(127, 0, 0, 1)}}
			}
			_ = w.WriteMsg(reply)
		}))
	}()
	return listener.Addr().String()
}
