package console

import "errors"

// The exit codes. Scripts depend on them, so none may change. docs/command-line.md lists them.
const (
	ExitFailed      = 1
	ExitBadUsage    = 2
	ExitNotFound    = 3
	ExitRefused     = 4
	ExitMismatch    = 5
	ExitUnreachable = 6
	ExitInterrupted = 130
)

// UsageError is a mistake in the command line or the settings. It gives ExitBadUsage.
type UsageError struct{ Err error }

func (e UsageError) Error() string { return e.Err.Error() }

// ReportedError is an error that has been printed already. The process only has to exit with Code.
type ReportedError struct {
	Err  error
	Code int
}

func (e ReportedError) Error() string { return e.Err.Error() }
func (e ReportedError) Unwrap() error { return e.Err }

// ExitCode returns the exit code for a command's error, which must not be nil. A UsageError decides
// it even from inside a ReportedError.
func ExitCode(err error) int {
	if _, ok := errors.AsType[UsageError](err); ok {
		return ExitBadUsage
	}
	if reported, ok := errors.AsType[ReportedError](err); ok {
		return reported.Code
	}
	return ExitFailed
}
