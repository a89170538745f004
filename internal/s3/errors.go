package s3

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"

	"github.com/minio/minio-go/v7"

	"github.com/drupe-cache/drupe/internal/ascii"
)

// The ways in which a request fails.
var (
	ErrNotFound = errors.New("the bucket has no such object")
	// ErrUnavailable matches every *Failure, by errors.Is.
	ErrUnavailable = errors.New("the bucket is unavailable")
	// ErrMismatch means that the bytes given to Upload do not have the hash given with them.
	ErrMismatch = errors.New("the bytes do not have the expected SHA-256")

	errTimeout = errors.New("it did not answer in time")
)

// Fault is the kind of a Failure.
type Fault int

// The faults. All but Outage last until a setting is changed.
const (
	Outage Fault = iota
	NoBucket
	BadCredentials
	WrongRegion
	Refused
)

// Failure is the error of a request that did not succeed. If the request was a write, it may still
// have taken effect. The error's text may be shown to clients, and Detail is for the operator's
// log.
type Failure struct {
	Fault  Fault
	Detail string
	reason string
}

func (f *Failure) Error() string { return fmt.Sprintf("%v: %s", ErrUnavailable, f.reason) }

func (f *Failure) Unwrap() error { return ErrUnavailable }

// maxDetail is the most bytes of a Failure's Detail that are taken from the library's error.
const maxDetail = 300

// classify turns an error of minio-go or of the network into ErrNotFound or a *Failure. It returns
// err unchanged if that is nil, a cancellation, or already classified.
func classify(err error) error {
	if _, ours := errors.AsType[*Failure](err); ours || err == nil || errors.Is(err, context.Canceled) || errors.Is(err, ErrNotFound) {
		return err
	}
	f := &Failure{Detail: ascii.Line(err.Error(), maxDetail), reason: "it cannot be reached"}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	network, _ := errors.AsType[net.Error](err)
	switch response, responded := errors.AsType[minio.ErrorResponse](err); {
	case responded && response.Code == minio.NoSuchKey:
		return ErrNotFound
	case responded:
		f.Detail = ascii.Line(response.Code+": "+response.Error(), maxDetail)
		f.Fault, f.reason = faultOf(response)
	case untrusted:
		f.reason = "its certificate is not valid"
	case errors.Is(err, errTimeout), network != nil && network.Timeout():
		f.reason = errTimeout.Error()
	}
	return f
}

// faultOf returns the Fault for an error response of the store, and a reason that clients may see.
func faultOf(response minio.ErrorResponse) (Fault, string) {
	switch status := response.StatusCode; {
	case response.Code == minio.NoSuchBucket:
		return NoBucket, "it does not exist"
	case response.Code == "InvalidAccessKeyId", response.Code == "SignatureDoesNotMatch", status == http.StatusUnauthorized,
		response.Code == "XAdminUserNotFound": // versitygw's
		return BadCredentials, "it refuses this server's credentials"
	case response.Code == minio.AuthorizationHeaderMalformed, response.Code == minio.InvalidRegion, status == http.StatusMovedPermanently:
		return WrongRegion, "it is in another region"
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests, status == http.StatusConflict,
		status == http.StatusRequestTimeout, response.Code == "RequestTimeout":
		return Outage, fmt.Sprintf("it answered with status %d", status)
	}
	return Refused, fmt.Sprintf("it refused a request with status %d", response.StatusCode)
}

// isOutage reports whether err is a Failure that may pass, and so is worth a retry.
func isOutage(err error) bool {
	f, ok := errors.AsType[*Failure](err)
	return ok && f.Fault == Outage
}

// absentAsFailure turns ErrNotFound into a *Failure. It is for listings and writes, where "no such
// key" can only come from a server that is not an S3 store.
func absentAsFailure(err error) error {
	if errors.Is(err, ErrNotFound) {
		return &Failure{Detail: "it answered with status 404, as no S3 store would", reason: "it answered with status 404"}
	}
	return err
}
