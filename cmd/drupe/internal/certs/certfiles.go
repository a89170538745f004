package certs

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

const (
	// rereadInterval is the least time between two reads of the certificate files.
	rereadInterval = time.Second
	maxPEMSize     = 1 << 20
)

// certFiles serves a certificate and its key from two PEM files, and reloads them when they change.
type certFiles struct {
	certPath, keyPath string
	log               zerolog.Logger

	current atomic.Pointer[tls.Certificate]

	// mu guards the fields below. A handshake that finds it locked uses current without waiting.
	mu       sync.Mutex
	lastRead time.Time
	// lastError is the text of the last failure to load, so that a repeat is not logged.
	lastError      string
	warnedOfExpiry bool
	// certPEM and keyPEM are what current was made from.
	certPEM, keyPEM []byte
}

// ReadPEM returns the text of a PEM file of at most 1 MB, as UTF-8 with plain line ends. Its errors
// name the setting that gave the path.
func ReadPEM(setting, path string) ([]byte, error) {
	var text []byte
	file, err := os.Open(path)
	if err == nil {
		defer file.Close()
		text, err = io.ReadAll(io.LimitReader(file, maxPEMSize+1))
	}
	if len(text) > maxPEMSize {
		err = fmt.Errorf("%s is larger than 1 MB", path)
	}
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%s: %w; let %s read it", setting, err, console.ThisUser())
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	decoded, err := config.DecodeText(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %s is not text; give it in PEM, not DER or PKCS#12", setting, path)
	}
	return []byte(decoded), nil
}

// load reads both files and, if they have changed, makes them the current certificate. After an
// error the earlier certificate stays. Once handshakes have begun, the caller must hold mu.
func (f *certFiles) load() error {
	certPEM, certErr := ReadPEM("TLS_CERT_PATH", f.certPath)
	keyPEM, keyErr := ReadPEM("TLS_KEY_PATH", f.keyPath)
	if err := errors.Join(certErr, keyErr); err != nil {
		return err
	}
	if f.current.Load() != nil && bytes.Equal(certPEM, f.certPEM) && bytes.Equal(keyPEM, f.keyPEM) {
		return nil
	}
	if bytes.Contains(keyPEM, []byte("ENCRYPTED PRIVATE KEY")) || bytes.Contains(keyPEM, []byte("4,ENCRYPTED")) {
		return fmt.Errorf("TLS_KEY_PATH: %s has a passphrase; remove that with openssl pkey", f.keyPath)
	}
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return fmt.Errorf("TLS_CERT_PATH (%s) and TLS_KEY_PATH (%s) are not a certificate and its key in PEM: %w", f.certPath, f.keyPath, err)
	}
	f.current.Store(&pair)
	f.certPEM, f.keyPEM = certPEM, keyPEM
	f.log.Info().Str("file", f.certPath).Time("expires", pair.Leaf.NotAfter).Msg("serving a TLS certificate")
	f.warnedOfExpiry = false
	f.checkExpiry()
	return nil
}

// checkExpiry logs a warning, once for each certificate, if the current one has expired.
func (f *certFiles) checkExpiry() {
	if current := f.current.Load(); !f.warnedOfExpiry && current != nil && time.Now().After(current.Leaf.NotAfter) {
		f.warnedOfExpiry = true
		f.log.Warn().Msg("the TLS certificate has expired; renew it or, if it is self-signed, remove both files and restart")
	}
}

// getCertificate returns the certificate for a handshake, and rereads the files at most once in
// each rereadInterval. If the files are unusable it returns the last good certificate, since a
// renewal writes them one after the other.
func (f *certFiles) getCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if !f.mu.TryLock() {
		return f.current.Load(), nil
	}
	defer f.mu.Unlock()
	if time.Since(f.lastRead) >= rereadInterval {
		f.lastRead = time.Now()
		if err := f.load(); err == nil {
			f.lastError = ""
		} else if err.Error() != f.lastError {
			f.lastError = err.Error()
			f.log.Warn().Err(err).Msg("the TLS files have changed and cannot be used; the earlier certificate stays")
		}
		f.checkExpiry()
	}
	return f.current.Load(), nil
}
