package upstream

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

// The reasons for which there is no blob. Their texts are fit for clients.
var (
	ErrNotFound = errors.New("no upstream server has it")
	// ErrSourceFailed means that a source gave an error instead of the blob. It comes
	// together with ErrNotFound when the blob may exist all the same.
	ErrSourceFailed   = errors.New("a source failed")
	ErrAddressRefused = errors.New("the address is not public, nor in UPSTREAM_ALLOW_NETS")
	ErrTooLarge       = errors.New("the blob is larger than this server fetches")
	ErrBusy           = limit.ErrBusy
)

// Redirect is the error for a blob that the client should get from its source.
type Redirect struct {
	// URL is where the client can ask for the blob. It holds no credentials.
	URL string
}

func (r *Redirect) Error() string { return "the blob must be fetched from " + r.URL }

// sourceError says what a source did wrong, in words that are safe to show to anyone.
type sourceError string

func (e sourceError) Error() string { return string(e) }

// statusError returns the error for an unexpected HTTP status.
func statusError(status int) sourceError {
	return sourceError(fmt.Sprintf("it answered with status %d", status))
}

const (
	errAbsent     sourceError = "it does not have the blob"
	errNoAnswer   sourceError = "it did not answer in time"
	errStalled    sourceError = "it stopped sending"
	errResting    sourceError = "it has asked for a pause"
	errBadRange   sourceError = "it sent another range than was asked for"
	errNoRanges   sourceError = "it does not serve ranges"
	errOtherSize  sourceError = "it gives another size for the blob"
	errSizeHinted sourceError = "its blob does not have the size given in sz"
)

var (
	errNoRoom     = fmt.Errorf("%w: the disk or the temp space is full", cache.ErrNoSpace)
	errSuperseded = errors.New("another download has taken its place")
)

// tooLargeError is ErrTooLarge with the limit that was exceeded and, if a source has the
// blob, its URL for a redirect.
type tooLargeError struct {
	url   string
	limit int64
}

func (t *tooLargeError) Error() string {
	return fmt.Sprintf("%v (%s)", ErrTooLarge, bytesize.Format(t.limit))
}
func (t *tooLargeError) Unwrap() error { return ErrTooLarge }

// safeMessage describes a source's failure in words that are safe to show to anyone. It
// leaves out the addresses that network errors hold.
func safeMessage(err error) string {
	if own, ok := errors.AsType[sourceError](err); ok {
		return string(own)
	}
	_, unresolved := errors.AsType[*net.DNSError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	operation, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, cache.ErrMismatch):
		return "it sent wrong bytes"
	case errors.Is(err, ErrAddressRefused):
		return "its address is not public, nor in UPSTREAM_ALLOW_NETS"
	case errors.Is(err, cache.ErrNoSpace):
		return "there is no room to verify its bytes"
	case unresolved:
		return "its name does not resolve"
	case untrusted:
		return "its certificate is not valid"
	case operation != nil && operation.Op == "dial":
		return "it cannot be reached"
	case operation != nil, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return "its connection broke"
	}
	return "its answer could not be read"
}

// raceError is the error of a race that no source won. It holds each source's failure, in
// the order in which they failed.
type raceError []error

func (e raceError) Unwrap() []error { return e }

func (e raceError) Error() string { return e.mostRelevant().Error() }

// mostRelevant returns the first failure other than errAbsent, or errAbsent if there is
// none.
func (e raceError) mostRelevant() error {
	if i := slices.IndexFunc(e, func(err error) bool { return !errors.Is(err, errAbsent) }); i >= 0 {
		return e[i]
	}
	return errAbsent
}

// asMiss converts a raceError into the error for a client that wanted to read the blob: a
// *Redirect if the blob is too large, ErrBusy, or a not-found error. It returns any other
// error, or nil, unchanged.
func asMiss(err error) error {
	all, ok := errors.AsType[raceError](err)
	if !ok {
		return err
	}
	if large, ok := errors.AsType[*tooLargeError](err); ok {
		return &Redirect{URL: large.url}
	}
	switch first := all.mostRelevant(); {
	case len(all) == 0: // only authors were named
		return fmt.Errorf("%w, and no list of the author's servers could be found", cache.ErrNotFound)
	case errors.Is(err, ErrBusy):
		return ErrBusy
	case errors.Is(first, errAbsent):
		return ErrNotFound
	default:
		return fmt.Errorf("%w, though %w: %s", ErrNotFound, ErrSourceFailed, safeMessage(first))
	}
}
