package clientcmd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"syscall"
	"time"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// What to do next, for each way in which a client command fails.

const (
	chooseServer  = "name a server with --server or DRUPE_SERVER"
	askForAnother = "Ask its sender for a new one."
	copyByHand    = "drupe get URL -o FILE, and then drupe put FILE with the same --server and --ttl"
)

// advice is empty for an error that has its own.
func (s *session) advice(err error) string {
	err = mostTelling(err)
	if answer, ok := errors.AsType[*client.StatusError](err); ok {
		return s.adviceOnStatus(answer)
	}
	if lost, ok := errors.AsType[*client.NetworkError](err); ok {
		return s.adviceOnNetwork(lost)
	}
	switch {
	case errors.As(err, new(deadLinkError)):
		return askForAnother
	case errors.Is(err, shareformat.ErrDamaged):
		return "Trust nothing of it that was printed. " + askForAnother
	case errors.Is(err, client.ErrChanged):
		return "Wait until nothing writes to it, and run the command again."
	case errors.Is(err, client.ErrMismatch) && s.command.Selected().Name == "get":
		return "Nothing was saved. Check the link, or try another server: drupe get HASH --server HOST"
	case errors.Is(err, client.ErrMismatch):
		return "The server changes what it is given; to keep the exact bytes, " + chooseServer + "."
	case errors.Is(err, client.ErrNotBlossom):
		return "Check the address, or " + chooseServer + "."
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

func (s *session) adviceOnNetwork(lost *client.NetworkError) string {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](lost)
	switch {
	case untrusted:
		return "Check the server's name. For a private certificate, add it to the system's roots, or on Linux name its file in SSL_CERT_FILE."
	case errors.Is(lost, http.ErrSchemeMismatch), errors.As(lost, new(tls.RecordHeaderError)):
		return "The server does not speak TLS there; give its address with http://."
	case lost.Connected:
		return "Check the network, and that the address has the right one of http:// and https://. Then run the command again; an upload in chunks goes on where it stopped."
	case s.server.Public != nil && lost.Origin == s.server.URL.String():
		return "Start a server in this folder with: drupe serve\nOr " + chooseServer + "."
	}
	return "Check the address and the network (HTTPS_PROXY and HTTP_PROXY are honoured), and try again."
}

func (s *session) adviceOnStatus(answer *client.StatusError) string {
	switch {
	case answer.MovedTo != "":
		return "It redirects to " + answer.MovedTo + ", and a token is not sent on. If you trust that address, give it with --server."
	case answer.RetryAfter > 0 && answer.Temporary():
		return fmt.Sprintf("The server is busy; try again in %v.", answer.RetryAfter.Round(time.Second))
	case answer.Temporary():
		return "The server is busy or down; try again later."
	case answer.Action == client.Opening && answer.Status == http.StatusGone:
		return askForAnother
	case answer.Action == client.Opening, answer.Action.IsOnLink() && exitCodeOfStatus(answer) == console.ExitNotFound:
		return ""
	case answer.Action == client.Sharing && answer.Status == http.StatusBadRequest:
		return "Ask for less with --ttl, or ask the operator for a higher SHARE_MAX_TTL_DAYS."
	case answer.Action == client.Sharing && (answer.Status == http.StatusRequestEntityTooLarge || answer.Status == http.StatusInsufficientStorage):
		return "Send less, make room with drupe rm, wait until older links have ended, or ask the operator for a higher limit."
	case answer.Unsupported() || answer.Status == http.StatusGone:
		return adviceOnAbsence(answer)
	}
	switch answer.Status {
	case http.StatusUnauthorized, http.StatusForbidden:
		return s.adviceOnAccess(answer)
	case http.StatusPaymentRequired:
		return "The server wants payment, which Drupe cannot make; pay on its site, or " + chooseServer + "."
	case http.StatusConflict:
		return "The bytes that reached the server are not the blob that was named. Check that the source is right and is not being written to, and try again."
	case http.StatusRequestEntityTooLarge, http.StatusInsufficientStorage:
		return "Send less, make room with drupe ls and drupe rm, ask the operator for a higher limit, or " + chooseServer + "."
	case http.StatusUnsupportedMediaType:
		return "If the type was guessed wrongly, give it with drupe put --type; or " + chooseServer + "."
	}
	switch {
	case answer.Action == client.Mirroring:
		return "Check that the server can reach the URL, or send the blob from here: " + copyByHand
	case answer.ClockAhead.Abs() > time.Minute:
		return adviceOnClock(answer)
	}
	return "Try again, and if it stays so, tell the server's operator."
}

func adviceOnAbsence(answer *client.StatusError) string {
	switch missing := exitCodeOfStatus(answer) == console.ExitNotFound; {
	case missing && answer.Action == client.Deleting:
		return "It may be gone already, or be on another server; drupe ls shows what you have."
	case missing:
		return "It may have expired or been deleted. Check the link, or try another server: drupe get HASH --server HOST"
	case answer.Action == client.Mirroring:
		return "The server does not mirror, or did not find the source. To send the blob from here: " + copyByHand
	}
	return fmt.Sprintf("The server offers no %s at that address; check it, or %s.", answer.Action, chooseServer)
}

func adviceOnClock(answer *client.StatusError) string {
	return fmt.Sprintf("This machine's clock and the server's are %v apart; set the one that is wrong.", answer.ClockAhead.Abs().Round(time.Second))
}

func (s *session) adviceOnAccess(answer *client.StatusError) string {
	if !answer.Signed {
		return "The server does not show this to everyone; ask its operator, or try another server."
	}
	signer := fmt.Sprintf("You signed as %s. ", s.key)
	switch {
	case answer.Status == http.StatusUnauthorized && answer.ClockAhead.Abs() > 10*time.Second:
		return adviceOnClock(answer)
	case answer.Status == http.StatusUnauthorized:
		return signer + "A token is good only for the host that was named, so give --server the server's public name, " +
			"or for a Drupe on this machine set PUBLIC_URL as it has it.\nIf the key is the trouble, set NOSTR_SECRET_KEY to another."
	case answer.Action.IsOnLink():
		return signer + "Set NOSTR_SECRET_KEY to the key that made the link, or use the browser that made it."
	case answer.Action == client.Sharing:
		return signer + "The operator decides who may make private links, with FEATURE_SHARE_ENABLED and ALLOWED_NPUBS."
	case answer.Action == client.Deleting:
		return signer + "Only a blob's uploader or an admin may delete it; set NOSTR_SECRET_KEY to that key."
	case answer.Action == client.Mirroring:
		return signer + "Ask the operator to admit that key (ALLOWED_NPUBS, on a Drupe) or the source's address (UPSTREAM_ALLOW_NETS).\n" +
			"Or send the blob from here: " + copyByHand
	}
	return signer + "Ask the operator to admit that key (ALLOWED_NPUBS, on a Drupe), or set NOSTR_SECRET_KEY to one that is admitted."
}
