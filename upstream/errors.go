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
)

// The reasons for which there is no blob. Their texts are fit for clients.
var (
	ErrNotFound = errors.New("no upstream server has it")
	// ErrSourceFailed comes with ErrNotFound when that may not be the whole truth.
	ErrSourceFailed   = errors.New("a source failed")
	ErrAddressRefused = errors.New("the address is not public, nor in UPSTREAM_ALLOW_NETS")
	ErrTooLarge       = errors.New("the blob is larger than this server fetches")
	ErrBusy           = errors.New("too many blobs are being fetched")
)

// Redirect is the error for a blob that the client should get from its source.
type Redirect struct {
	// URL is where the client can ask for the blob. It holds no credentials.
	URL string
}

func (r *Redirect) Error() string { return "the blob must be fetched from " + r.URL }

// fault is what a source did wrong, in words that anyone may see.
type sourceError string

func (e sourceError) Error() string { return string(e) }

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

// tooLarge is a source's blob over a size cap.
type tooLargeError struct {
	url   string
	limit int64
}

func (t *tooLargeError) Error() string {
	return fmt.Sprintf("%v (%s)", ErrTooLarge, bytesize.Format(t.limit))
}
func (t *tooLargeError) Unwrap() error { return ErrTooLarge }

// plainly describes a failure without the addresses that the network's errors hold.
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

// failures is the error of a race that no source won.
type raceError []error

func (e raceError) Unwrap() []error { return e }

func (e raceError) Error() string { return e.mostRelevant().Error() }

// telling returns the first failure that is not a plain absence, if there is one.
func (e raceError) mostRelevant() error {
	if i := slices.IndexFunc(e, func(err error) bool { return !errors.Is(err, errAbsent) }); i >= 0 {
		return e[i]
	}
	return errAbsent
}

// asMiss says what a lost race means to a client that wanted to read the blob.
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
