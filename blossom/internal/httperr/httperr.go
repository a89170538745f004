// Package httperr defines the error that carries an HTTP status and a reason for the client.
package httperr

import (
	"fmt"
	"net/http"
	"time"
)

// Error is the refusal of a request, with the status to answer it with.
type Error struct {
	Status int
	// Reason is shown to the client, in the body and in X-Reason.
	Reason string
	// RetryAfter, if not zero, is how long until the same request would be accepted.
	RetryAfter time.Duration
}

func (e *Error) Error() string { return e.Reason }

// New returns an *Error whose reason is formatted as by fmt.Sprintf.
func New(status int, format string, args ...any) error {
	return &Error{Status: status, Reason: fmt.Sprintf(format, args...)}
}

// Unauthorized is New with the status 401.
func Unauthorized(format string, args ...any) error {
	return New(http.StatusUnauthorized, format, args...)
}
