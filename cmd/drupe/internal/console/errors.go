package console

import "errors"

// Scripts go by these, so none may change. docs/command-line.md lists them.
const (
	ExitFailed      = 1
	ExitBadUsage    = 2
	ExitNotFound    = 3
	ExitRefused     = 4
	ExitMismatch    = 5
	ExitUnreachable = 6
	ExitInterrupted = 130
)

// usageError is a mistake in the command line or the settings.
type UsageError struct{ Err error }

func (e UsageError) Error() string { return e.Err.Error() }

// reportedError is an error that has been printed already, and only decides the exit code.
type ReportedError struct {
	Err  error
	Code int
}

func (e ReportedError) Error() string { return e.Err.Error() }
func (e ReportedError) Unwrap() error { return e.Err }

func ExitCode(err error) int {
	if _, ok := errors.AsType[UsageError](err); ok {
		return ExitBadUsage
	}
	if reported, ok := errors.AsType[ReportedError](err); ok {
		return reported.Code
	}
	return ExitFailed
}
