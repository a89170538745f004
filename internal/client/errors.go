package client

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/internal/ascii"
	"github.com/drupe-cache/drupe/internal/media"
)

const (
	maxReasonLength = 300
	maxErrorBody    = 4096
)

var (
	// ErrMismatch means that a server sent or stored other bytes than the blob's.
	ErrMismatch = errors.New("hash mismatch")
	// ErrChanged means that a file changed while it was being hashed or sent.
	ErrChanged = errors.New("it changed while it was being read")
	// ErrNotBlossom means that a server's response makes no sense in the protocol, although its
	// status is no error.
	ErrNotBlossom = errors.New("does not answer as a Blossom server does")
)

// Action is what a request was for, which decides what its status means.
type Action string

// The actions.
const (
	Uploading   Action = "upload"
	Mirroring   Action = "mirror"
	Downloading Action = "download"
	Listing     Action = "list"
	Deleting    Action = "delete"

	Sharing    Action = "share"
	Opening    Action = "open"
	Inspecting Action = "inspect"
	Revoking   Action = "revoke"
)

// IsOnLink reports whether the action is on an existing private link.
func (a Action) IsOnLink() bool { return a == Opening || a == Inspecting || a == Revoking }

// StatusError is a response whose status is not 2xx. Its texts are safe for a terminal.
type StatusError struct {
	Action Action
	Origin string
	Status int
	Reason string
	// Signed is whether the request had a token.
	Signed bool
	// MovedTo is the origin that a redirect named.
	MovedTo    string
	RetryAfter time.Duration
	// ClockAhead is how far this machine's clock is ahead of the response's Date header, or 0
	// without one.
	ClockAhead time.Duration

	header http.Header
	// redirectedAway is true if a redirect led to another server, which gets no token.
	redirectedAway bool
}

func (e *StatusError) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("%s answered %d %s", e.Origin, e.Status, http.StatusText(e.Status)))
	if e.Reason != "" {
		text += ": " + e.Reason
	}
	return text
}

// Unsupported reports whether the status is one that servers give for a route that they lack.
func (e *StatusError) Unsupported() bool {
	return e.Status == http.StatusNotFound || e.Status == http.StatusMethodNotAllowed || e.Status == http.StatusNotImplemented
}

// Temporary reports whether the same request may work later.
func (e *StatusError) Temporary() bool {
	switch e.Status {
	case http.StatusRequestTimeout, http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	}
	return e.Status == http.StatusBadGateway && e.Action != Mirroring // for a mirror, 502 means that the source failed
}

// newStatusError builds the error for a response to r. It may read the start of the body.
func newStatusError(r request, response *http.Response) *StatusError {
	e := &StatusError{
		Action: r.action, Origin: ascii.Line(originOf(response.Request.URL), maxReasonLength), Status: response.StatusCode,
		Reason: ascii.Line(reasonOf(response), maxReasonLength), Signed: r.grant != nil,
		header: response.Header, redirectedAway: !staysOnServer(r.url, response.Request.URL),
	}
	if to, err := response.Location(); err == nil {
		e.MovedTo = ascii.Line(originOf(to), maxReasonLength)
	}
	now := time.Now()
	if theirs, err := http.ParseTime(response.Header.Get("Date")); err == nil {
		e.ClockAhead, now = now.Sub(theirs), theirs
	}
	after := response.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(after, 10, 31); err == nil {
		e.RetryAfter = time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(after); err == nil {
		e.RetryAfter = max(at.Sub(now), 0)
	}
	return e
}

// reasonOf returns the server's explanation of an error: X-Reason, or else the message in a JSON
// body, or else the first line of a plain-text body. It ignores HTML, such as a proxy's error page.
func reasonOf(response *http.Response) string {
	if reason := response.Header.Get("X-Reason"); reason != "" {
		return reason
	}
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorBody))
	var object struct{ Message, Error string }
	if json.Unmarshal(body, &object) == nil {
		return cmp.Or(object.Message, object.Error)
	}
	if media.Essence(response.Header.Get("Content-Type")) != "text/plain" {
		return ""
	}
	line, _, _ := strings.Cut(string(body), "\n")
	return strings.TrimSpace(line)
}

// statusOf returns the HTTP status of a StatusError, and 0 for any other error.
func statusOf(err error) int {
	if statusErr, ok := errors.AsType[*StatusError](err); ok {
		return statusErr.Status
	}
	return 0
}

// NetworkError means that a server could not be reached, or that a connection was lost.
type NetworkError struct {
	Origin string
	Err    error
	// Connected is whether a connection was made at all.
	Connected bool
}

func (e *NetworkError) Error() string {
	cause := e.Err
	if operation, ok := errors.AsType[*net.OpError](cause); ok && operation.Op != "proxyconnect" {
		cause = operation.Err // without the addresses
	}
	if e.Connected {
		return fmt.Sprintf("lost the connection to %s: %s", e.Origin, ascii.Line(cause.Error(), maxReasonLength))
	}
	return fmt.Sprintf("cannot reach %s: %s", e.Origin, ascii.Line(cause.Error(), maxReasonLength))
}

func (e *NetworkError) Unwrap() error { return e.Err }

func isNetworkError(err error) bool {
	_, ok := errors.AsType[*NetworkError](err)
	return ok
}

// isSourceError reports whether a download failed because of its source, so that another source may
// work. It is false for local errors, such as a full disk.
func isSourceError(err error) bool {
	return statusOf(err) != 0 || isNetworkError(err) || errors.Is(err, ErrMismatch) || errors.Is(err, ErrNotBlossom)
}
