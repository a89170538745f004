package clientcmd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// This file has the advice that is printed after each kind of failure.

const (
	adviceChooseServer = "name a server with --server or DRUPE_SERVER"
	adviceAskSender    = "Ask its sender for a new one."
	adviceGetThenPut   = "drupe get URL -o FILE, and then drupe put FILE with the same --server and --ttl"
)

// advice returns what the user should do about an error. It returns "" if it has no advice, as for
// an error whose text includes its own.
func (s *session) advice(err error) string {
	err = primaryError(err)
	if statusErr, ok := errors.AsType[*client.StatusError](err); ok {
		return s.adviceOnStatus(statusErr)
	}
	if netErr, ok := errors.AsType[*client.NetworkError](err); ok {
		return s.adviceOnNetwork(netErr)
	}
	switch {
	case errors.As(err, new(deadLinkError)):
		return adviceAskSender
	case errors.Is(err, shareformat.ErrDamaged):
		return "Trust nothing of it that was printed. " + adviceAskSender
	case errors.Is(err, client.ErrChanged):
		return "Wait until nothing writes to it, and run the command again."
	case errors.Is(err, client.ErrMismatch) && s.command.Selected().Name == "get":
		return "Nothing was saved. Check the link, or try another server: drupe get HASH --server HOST"
	case errors.Is(err, client.ErrMismatch):
		return "The server changes what it is given; to keep the exact bytes, " + adviceChooseServer + "."
	case errors.Is(err, client.ErrNotBlossom):
		return "Check the address, or " + adviceChooseServer + "."
	case errors.Is(err, client.ErrNoSource):
		return "Give the blob's URL, or set NOSTR_RELAYS to relays that have its author's server list."
	case errors.Is(err, syscall.ENOSPC):
		return "Make room on that disk, and run the command again. Pipes are buffered in the temp folder (TMPDIR)."
	case errors.Is(err, fs.ErrNotExist):
		return "Check the path."
	case errors.Is(err, fs.ErrPermission):
		return "Give " + console.ThisUser() + " access, or use another path."
	}
	return ""
}

// adviceOnNetwork returns the advice for a connection that failed or was lost.
func (s *session) adviceOnNetwork(netErr *client.NetworkError) string {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](netErr)
	switch {
	case untrusted:
		return "Check the server's name. For a private certificate, add it to the system's roots, or on Linux name its file in SSL_CERT_FILE."
	case errors.Is(netErr, http.ErrSchemeMismatch), errors.As(netErr, new(tls.RecordHeaderError)):
		return "The server does not speak TLS there; give its address with http://."
	case netErr.Connected:
		return "Check the network, and that the address has the right one of http:// and https://. Then run the command again; an upload in chunks goes on where it stopped."
	case s.server.Public != nil && netErr.Origin == s.server.URL.String():
		return "Start a server in this folder with: drupe serve\nOr " + adviceChooseServer + "."
	}
	return "Check the address and the network (HTTPS_PROXY and HTTP_PROXY are honoured), and try again."
}

// adviceOnStatus returns the advice for an HTTP error status, or "" if the server's reason says
// enough.
func (s *session) adviceOnStatus(statusErr *client.StatusError) string {
	switch {
	case statusErr.MovedTo != "":
		return "It redirects to " + statusErr.MovedTo + ", and a token is not sent on. If you trust that address, give it with --server."
	case statusErr.RetryAfter > 0 && statusErr.Temporary():
		return fmt.Sprintf("The server is busy; try again in %v.", statusErr.RetryAfter.Round(time.Second))
	case statusErr.Temporary():
		return "The server is busy or down; try again later."
	case strings.Contains(statusErr.Reason, "its file here is damaged"):
		return "The server may heal it, so try again later, or use another server. If you have the file, drupe put FILE heals it now."
	case statusErr.Action == client.Opening && statusErr.Status == http.StatusGone:
		return adviceAskSender
	case statusErr.Action == client.Opening, statusErr.Action.IsOnLink() && exitCodeOfStatus(statusErr) == console.ExitNotFound:
		return ""
	case statusErr.Action == client.Sharing && statusErr.Status == http.StatusBadRequest:
		return "Ask for less with --ttl, or ask the operator for a higher SHARE_MAX_TTL_DAYS."
	case statusErr.Action == client.Sharing && (statusErr.Status == http.StatusRequestEntityTooLarge || statusErr.Status == http.StatusInsufficientStorage):
		return "Send less, make room with drupe rm, wait until older links have ended, or ask the operator for a higher limit."
	case statusErr.Unsupported() || statusErr.Status == http.StatusGone:
		return adviceOnNotFound(statusErr)
	}
	switch statusErr.Status {
	case http.StatusUnauthorized, http.StatusForbidden:
		return s.adviceOnAccess(statusErr)
	case http.StatusPaymentRequired:
		return "The server wants payment, which Drupe cannot make; pay on its site, or " + adviceChooseServer + "."
	case http.StatusConflict:
		return "The bytes that reached the server are not the blob that was named. Check that the source is right and is not being written to, and try again."
	case http.StatusRequestEntityTooLarge, http.StatusInsufficientStorage:
		return "Send less, make room with drupe ls and drupe rm, ask the operator for a higher limit, or " + adviceChooseServer + "."
	case http.StatusUnsupportedMediaType:
		return "If the type was guessed wrongly, give it with drupe put --type; or " + adviceChooseServer + "."
	}
	switch {
	case statusErr.Action == client.Mirroring:
		return "Check that the server can reach the URL, or send the blob from here: " + adviceGetThenPut
	case statusErr.ClockAhead.Abs() > time.Minute:
		return adviceOnClock(statusErr)
	}
	return "Try again, and if it stays so, tell the server's operator."
}

// adviceOnNotFound returns the advice for a status that says the blob is gone or the server lacks
// the route.
func adviceOnNotFound(statusErr *client.StatusError) string {
	switch missing := exitCodeOfStatus(statusErr) == console.ExitNotFound; {
	case missing && statusErr.Action == client.Deleting:
		return "It may be gone already, or be on another server; drupe ls shows what you have."
	case missing:
		return "It may have expired or been deleted. Check the link, or try another server: drupe get HASH --server HOST"
	case statusErr.Action == client.Mirroring:
		return "The server does not mirror, or did not find the source. To send the blob from here: " + adviceGetThenPut
	}
	return fmt.Sprintf("The server offers no %s at that address; check it, or %s.", statusErr.Action, adviceChooseServer)
}

// adviceOnClock returns the advice for a clock that differs from the server's.
func adviceOnClock(statusErr *client.StatusError) string {
	return fmt.Sprintf("This machine's clock and the server's are %v apart; set the one that is wrong.", statusErr.ClockAhead.Abs().Round(time.Second))
}

// adviceOnAccess returns the advice for a 401 or a 403.
func (s *session) adviceOnAccess(statusErr *client.StatusError) string {
	if !statusErr.Signed {
		return "The server does not show this to everyone; ask its operator, or try another server."
	}
	signer := fmt.Sprintf("You signed as %s. ", s.key)
	switch {
	case statusErr.Status == http.StatusUnauthorized && statusErr.ClockAhead.Abs() > 10*time.Second:
		return adviceOnClock(statusErr)
	case statusErr.Status == http.StatusUnauthorized:
		return signer + "A token is good only for the host that was named, so give --server the server's public name, " +
			"or for a Drupe on this machine set PUBLIC_URL as it has it.\nIf the key is the trouble, set NOSTR_SECRET_KEY to another."
	case statusErr.Action.IsOnLink():
		return signer + "Set NOSTR_SECRET_KEY to the key that made the link, or use the browser that made it."
	case statusErr.Action == client.Sharing:
		return signer + "The operator decides who may make private links, with FEATURE_SHARE_ENABLED and ALLOWED_NPUBS."
	case statusErr.Action == client.Deleting:
		return signer + "Only a blob's uploader or an admin may delete it; set NOSTR_SECRET_KEY to that key."
	case statusErr.Action == client.Mirroring:
		return signer + "Ask the operator to admit that key (ALLOWED_NPUBS, on a Drupe) or the source's address (UPSTREAM_ALLOW_NETS).\n" +
			"Or send the blob from here: " + adviceGetThenPut
	}
	return signer + "Ask the operator to admit that key (ALLOWED_NPUBS, on a Drupe), or set NOSTR_SECRET_KEY to one that is admitted."
}
