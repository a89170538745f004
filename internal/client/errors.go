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
	"github.com/drupe-cache/drupe/internal/mediatype"
)

const (
	maxReasonLength = 300
	maxErrorBody    = 4096
)

var (
	// ErrMismatch is for bytes that are not the blob that they should be.
	ErrMismatch = errors.New("hash mismatch")
	// ErrChanged is for a blob whose bytes changed after they were hashed.
	ErrChanged = errors.New("it changed while it was being read")
	// ErrNotBlossom is for a successful answer that makes no sense.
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

// IsOnLink reports whether the action is on a private link that has been made.
func (a Action) IsOnLink() bool { return a == Opening || a == Inspecting || a == Revoking }

// StatusError is an answer other than success. Its texts are safe for a terminal.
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
	// ClockAhead is how far our clock is ahead of the server's, if it told us.
	ClockAhead time.Duration

	header http.Header
	// elsewhere is true if a redirect led to another server, which gets no token.
	elsewhere bool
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
	return e.Status == http.StatusBadGateway && e.Action != Mirroring // there it speaks of the source
}

func newStatusError(r request, response *http.Response) *StatusError {
	e := &StatusError{
		Action: r.action, Origin: ascii.Line(originOf(response.Request.URL), maxReasonLength), Status: response.StatusCode,
		Reason: ascii.Line(reasonOf(response), maxReasonLength), Signed: r.grant != nil,
		header: response.Header, elsewhere: !staysOnServer(r.url, response.Request.URL),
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

// reasonOf looks in the body too, for servers that send no X-Reason. A proxy's page of HTML is no use.
func reasonOf(response *http.Response) string {
	if reason := response.Header.Get("X-Reason"); reason != "" {
		return reason
	}
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorBody))
	var object struct{ Message, Error string }
	if json.Unmarshal(body, &object) == nil {
		return cmp.Or(object.Message, object.Error)
	}
	if mediatype.Essence(response.Header.Get("Content-Type")) != "text/plain" {
		return ""
	}
	line, _, _ := strings.Cut(string(body), "\n")
	return strings.TrimSpace(line)
}

// statusOf returns 0 for an error that is no answer.
func statusOf(err error) int {
	if answer, ok := errors.AsType[*StatusError](err); ok {
		return answer.Status
	}
	return 0
}

// NetworkError is a server that could not be reached, or a connection that was lost.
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

// isSourceError tells a server's failure, which another may not have, from one of our own.
func isSourceError(err error) bool {
	return statusOf(err) != 0 || isNetworkError(err) || errors.Is(err, ErrMismatch) || errors.Is(err, ErrNotBlossom)
}
