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

func clientExitCode(err error) int {
	err = mostTelling(err)
	if answer, ok := errors.AsType[*client.StatusError](err); ok {
		return exitCodeOfStatus(answer)
	}
	switch _, lost := errors.AsType[*client.NetworkError](err); {
	case lost:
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

func exitCodeOfStatus(answer *client.StatusError) int {
	switch answer.Status {
	case http.StatusNotFound, http.StatusGone:
		if answer.Action == client.Downloading || answer.Action == client.Deleting || answer.Action.IsOnLink() {
			return console.ExitNotFound
		}
		return console.ExitRefused
	case http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden, http.StatusMethodNotAllowed,
		http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType, http.StatusUnavailableForLegalReasons,
		http.StatusNotImplemented, http.StatusInsufficientStorage:
		return console.ExitRefused
	case http.StatusBadRequest:
		if answer.Action == client.Sharing { // a term that is past the server's limit
			return console.ExitRefused
		}
	case http.StatusConflict:
		return console.ExitMismatch
	}
	if answer.Temporary() {
		return console.ExitUnreachable
	}
	return console.ExitFailed
}

// mostTelling picks, of several sources' failures, the one to act on.
func mostTelling(err error) error {
	failures, ok := errors.AsType[client.SourcesError](err)
	if !ok {
		return err
	}
	order := []int{console.ExitMismatch, console.ExitRefused, console.ExitNotFound, console.ExitFailed, console.ExitUnreachable}
	return slices.MinFunc(failures, func(a, b error) int {
		return slices.Index(order, clientExitCode(a)) - slices.Index(order, clientExitCode(b))
	})
}
