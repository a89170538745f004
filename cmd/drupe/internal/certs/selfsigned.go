package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/net/idna"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// selfSignedValidity is the longest validity period that Apple's systems accept.
const selfSignedValidity = 825 * 24 * time.Hour

// generateIfAbsent writes a self-signed certificate and its key if neither file exists. It does
// nothing if both exist, and fails if only one does.
func (f *certFiles) generateIfAbsent(publicHost string) error {
	exists := func(path string) bool {
		_, err := os.Lstat(path)
		return !errors.Is(err, fs.ErrNotExist)
	}
	switch hasCert, hasKey := exists(f.certPath), exists(f.keyPath); {
	case hasCert && hasKey:
		return nil
	case hasCert || hasKey:
		return fmt.Errorf("only one of TLS_CERT_PATH (%s) and TLS_KEY_PATH (%s) exists; "+
			"supply the other, or remove that one to have a self-signed pair made", f.certPath, f.keyPath)
	}
	certPEM, keyPEM, err := selfSign(publicHost, time.Now())
	switch {
	case err != nil:
	case filepath.Clean(f.certPath) == filepath.Clean(f.keyPath):
		err = writeNew(f.keyPath, slices.Concat(certPEM, keyPEM), 0o600)
	default:
		if err = writeNew(f.keyPath, keyPEM, 0o600); err != nil {
			break
		}
		if err = writeNew(f.certPath, certPEM, 0o644); err != nil {
			_ = os.Remove(f.keyPath) // half a pair would stop the next start too
		}
	}
	if err != nil {
		return fmt.Errorf("cannot make a self-signed certificate: %w; set TLS_CERT_PATH and TLS_KEY_PATH to where %s may write", err, console.ThisUser())
	}
	f.log.Warn().Str("file", f.certPath).Msg("made a self-signed certificate, which clients refuse until they are told to trust it")
	return nil
}

// selfSign returns a new self-signed certificate for publicHost and the loopback names, and its
// key.
func selfSign(publicHost string, now time.Time) (certPEM, keyPEM []byte, err error) {
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "Drupe self-signed"},
		NotBefore:             now.Add(-time.Hour), // for clients whose clocks are behind
		NotAfter:              now.Add(selfSignedValidity - 2*time.Hour),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}
	hosts := []string{"localhost", "127.0.0.1", "::1"}
	if name, err := idna.Lookup.ToASCII(publicHost); err == nil {
		publicHost = name
	}
	if !slices.Contains(hosts, publicHost) {
		hosts = append(hosts, publicHost)
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	certDER, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), errors.Join(certErr, keyErr)
}

// writeNew creates and syncs a file, and creates its folder. It fails if the file exists, and
// removes a file that it could not finish.
func writeNew(path string, data []byte, mode fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}
