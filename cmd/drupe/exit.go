package main

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// Scripts go by these, so none may change. docs/command-line.md lists them.
const (
	exitFailed      = 1
	exitBadUsage    = 2
	exitNotFound    = 3
	exitRefused     = 4
	exitMismatch    = 5
	exitUnreachable = 6
	exitInterrupted = 130
)

// reportedError has been shown already, and only decides the exit code.
type reportedError struct{ error }

func (e reportedError) Unwrap() error { return e.error }

func exitCodeOf(err error) int {
	if _, ok := errors.AsType[usageError](err); ok {
		return exitBadUsage
	}
	if _, ok := errors.AsType[reportedError](err); !ok {
		return exitFailed
	}
	return clientExitCode(err)
}

func clientExitCode(err error) int {
	err = mostTelling(err)
	if answer, ok := errors.AsType[*client.StatusError](err); ok {
		return exitCodeOfStatus(answer)
	}
	switch _, lost := errors.AsType[*client.NetworkError](err); {
	case lost:
		return exitUnreachable
	case errors.Is(err, context.Canceled):
		return exitInterrupted
	case errors.Is(err, client.ErrMismatch), errors.Is(err, client.ErrChanged), errors.Is(err, shareformat.ErrDamaged):
		return exitMismatch
	case errors.Is(err, client.ErrNoSource), errors.As(err, new(deadLinkError)):
		return exitNotFound
	}
	return exitFailed
}

func exitCodeOfStatus(answer *client.StatusError) int {
	switch answer.Status {
	case http.StatusNotFound, http.StatusGone:
		if answer.Action == client.Downloading || answer.Action == client.Deleting || answer.Action.IsOnLink() {
			return exitNotFound
		}
		return exitRefused
	case http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden, http.StatusMethodNotAllowed,
		http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType, http.StatusUnavailableForLegalReasons,
		http.StatusNotImplemented, http.StatusInsufficientStorage:
		return exitRefused
	case http.StatusBadRequest:
		if answer.Action == client.Sharing { // a term that is past the server's limit
			return exitRefused
		}
	case http.StatusConflict:
		return exitMismatch
	}
	if answer.Temporary() {
		return exitUnreachable
	}
	return exitFailed
}

// mostTelling picks, of several sources' failures, the one to act on.
func mostTelling(err error) error {
	failures, ok := errors.AsType[client.SourcesError](err)
	if !ok {
		return err
	}
	order := []int{exitMismatch, exitRefused, exitNotFound, exitFailed, exitUnreachable}
	return slices.MinFunc(failures, func(a, b error) int {
		return slices.Index(order, clientExitCode(a)) - slices.Index(order, clientExitCode(b))
	})
}
