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
	ErrAbsent = errors.New("the bucket has no such object")
	// ErrUnavailable is what every *Failure is.
	ErrUnavailable = errors.New("the bucket is unavailable")
	// ErrMismatch is for what was to be uploaded.
	ErrMismatch = errors.New("the bytes do not have the expected SHA-256")

	errSilent = errors.New("it did not answer in time")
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

// Failure is a request that did not succeed, though a write may have taken effect.
// Its text is fit for clients, and Detail is for the operator.
type Failure struct {
	Fault  Fault
	Detail string
	reason string
}

func (f *Failure) Error() string { return fmt.Sprintf("%v: %s", ErrUnavailable, f.reason) }

func (f *Failure) Unwrap() error { return ErrUnavailable }

const maxDetail = 300

// classify turns an error of the library into one of ours.
func classify(err error) error {
	if _, ours := errors.AsType[*Failure](err); ours || err == nil || errors.Is(err, context.Canceled) || errors.Is(err, ErrAbsent) {
		return err
	}
	f := &Failure{Detail: ascii.Line(err.Error(), maxDetail), reason: "it cannot be reached"}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	network, _ := errors.AsType[net.Error](err)
	switch answer, answered := errors.AsType[minio.ErrorResponse](err); {
	case answered && answer.Code == minio.NoSuchKey:
		return ErrAbsent
	case answered:
		f.Detail = ascii.Line(answer.Code+": "+answer.Error(), maxDetail)
		f.Fault, f.reason = faultOf(answer)
	case untrusted:
		f.reason = "its certificate is not valid"
	case errors.Is(err, errSilent), network != nil && network.Timeout():
		f.reason = errSilent.Error()
	}
	return f
}

func faultOf(answer minio.ErrorResponse) (Fault, string) {
	switch status := answer.StatusCode; {
	case answer.Code == minio.NoSuchBucket:
		return NoBucket, "it does not exist"
	case answer.Code == "InvalidAccessKeyId", answer.Code == "SignatureDoesNotMatch", status == http.StatusUnauthorized,
		answer.Code == "XAdminUserNotFound": // versitygw's
		return BadCredentials, "it refuses this server's credentials"
	case answer.Code == minio.AuthorizationHeaderMalformed, answer.Code == minio.InvalidRegion, status == http.StatusMovedPermanently:
		return WrongRegion, "it is in another region"
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests, status == http.StatusConflict,
		status == http.StatusRequestTimeout, answer.Code == "RequestTimeout":
		return Outage, fmt.Sprintf("it answered with status %d", status)
	}
	return Refused, fmt.Sprintf("it refused a request with status %d", answer.StatusCode)
}

func isOutage(err error) bool {
	f, ok := errors.AsType[*Failure](err)
	return ok && f.Fault == Outage
}

// neverAbsent is for a request to which a 404 can only come from what is not the store.
func neverAbsent(err error) error {
	if errors.Is(err, ErrAbsent) {
		return &Failure{Detail: "it answered with status 404, as no S3 store would", reason: "it answered with status 404"}
	}
	return err
}
