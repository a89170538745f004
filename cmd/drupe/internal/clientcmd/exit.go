package clientcmd

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// markReported wraps an error that has been printed, so that main only exits with its code.
func markReported(err error) error { return console.ReportedError{Err: err, Code: clientExitCode(err)} }

// clientExitCode returns the exit code for a client command's error that is not a usage error.
func clientExitCode(err error) int {
	err = primaryError(err)
	if statusErr, ok := errors.AsType[*client.StatusError](err); ok {
		return exitCodeOfStatus(statusErr)
	}
	switch _, netErr := errors.AsType[*client.NetworkError](err); {
	case netErr:
		return console.ExitUnreachable
	case errors.Is(err, context.Canceled):
		return console.ExitInterrupted
	case errors.Is(err, client.ErrMismatch), errors.Is(err, client.ErrChanged), errors.Is(err, shareformat.ErrDamaged):
		return console.ExitMismatch
	case errors.Is(err, client.ErrNoSource), errors.As(err, new(deadLinkError)):
		return console.ExitNotFound
	}
	return console.ExitFailed
}

// exitCodeOfStatus returns the exit code for an HTTP error status, which depends on what the
// request was for.
func exitCodeOfStatus(statusErr *client.StatusError) int {
	switch statusErr.Status {
	case http.StatusNotFound, http.StatusGone:
		if statusErr.Action == client.Downloading || statusErr.Action == client.Deleting || statusErr.Action.IsOnLink() {
			return console.ExitNotFound
		}
		return console.ExitRefused
	case http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden, http.StatusMethodNotAllowed,
		http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType, http.StatusUnavailableForLegalReasons,
		http.StatusNotImplemented, http.StatusInsufficientStorage:
		return console.ExitRefused
	case http.StatusBadRequest:
		if statusErr.Action == client.Sharing { // a lifetime beyond the server's limit
			return console.ExitRefused
		}
	case http.StatusConflict:
		return console.ExitMismatch
	}
	if statusErr.Temporary() {
		return console.ExitUnreachable
	}
	return console.ExitFailed
}

// primaryError picks, from the failures of several sources, the one that decides the advice and the
// exit code. It returns any other error unchanged.
func primaryError(err error) error {
	failures, ok := errors.AsType[client.SourcesError](err)
	if !ok {
		return err
	}
	order := []int{console.ExitMismatch, console.ExitRefused, console.ExitNotFound, console.ExitFailed, console.ExitUnreachable}
	return slices.MinFunc(failures, func(a, b error) int {
		return slices.Index(order, clientExitCode(a)) - slices.Index(order, clientExitCode(b))
	})
}
