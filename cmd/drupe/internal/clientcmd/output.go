package clientcmd

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"syscall"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/ascii"
)

// This file prints for the client commands: results on stdout, and all else on stderr.

// interrupted is the message for a command that a signal has stopped.
const interrupted = "interrupted"

// outputError is a failure to write a command's output. It ends the command, since no later result
// could be printed either.
type outputError struct{ error }

func (e outputError) Unwrap() error { return e.error }

// notice erases the progress bar and prints a message on stderr.
func (s *session) notice(message string) {
	s.bar.Clear()
	s.PrintMessage(message)
}

// setExitMessage sets the message to print when the command ends or is interrupted. An empty one
// prints nothing.
func (s *session) setExitMessage(message string) { s.exitMessage.Store(&message) }

// printExitMessage prints the message from setExitMessage, at most once.
func (s *session) printExitMessage() {
	if message := s.exitMessage.Swap(nil); message != nil {
		s.notice(*message)
	}
}

// outputWriter marks its write errors as outputError, to tell them from read errors in an io.Copy.
type outputWriter struct{ to io.Writer }

func (w outputWriter) Write(p []byte) (int, error) {
	n, err := w.to.Write(p)
	return n, asOutputError(err)
}

// write erases the progress bar and writes text to stdout. A failure is an outputError.
func (s *session) write(text []byte) error {
	s.bar.Clear()
	return s.runBlocking(func() error {
		_, err := s.Stdout.Write(text)
		return asOutputError(err)
	})
}

// asOutputError wraps err in an outputError, and returns nil for nil.
func asOutputError(err error) error {
	if err != nil {
		return outputError{fmt.Errorf("cannot write the output: %w", err)}
	}
	return nil
}

// printResult prints object as JSON with --json, and otherwise line unless that is empty.
func (s *session) printResult(line string, object any) error {
	switch {
	case s.json:
		return s.write(jsonLine(object))
	case line != "":
		return s.write([]byte(line + "\n"))
	}
	return nil
}

func jsonLine(object any) []byte {
	var line bytes.Buffer
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(object) // these are structs of strings and numbers
	return ascii.EscapeJSON(line.Bytes())
}

// reportError prints an error with advice on stderr, and with --json on stdout too, and returns it
// as a console.ReportedError. input is the argument that failed, or "" for the whole command. After
// a signal it prints only "interrupted", and for a closed output pipe nothing.
func (s *session) reportError(input string, err error) error {
	if s.ctx.Err() != nil {
		s.notice(interrupted)
		return markReported(context.Canceled)
	}
	_, outputLost := errors.AsType[outputError](err)
	if outputLost && errors.Is(err, syscall.EPIPE) { // the reader closed the pipe, as head does
		return markReported(err)
	}
	message := err.Error()
	if input != "" {
		message = console.Printable(input) + ": " + message
	}
	s.notice(message + "\n" + s.advice(err))
	if s.json && !outputLost {
		_ = s.write(jsonLine(struct {
			Input string `json:"input,omitempty"`
			Error string `json:"error"`
			Code  int    `json:"code"`
		}{console.Printable(input), printableLines(err.Error()), console.ExitCode(markReported(err))}))
	}
	return markReported(err)
}

// printableLines applies console.Printable to each line of text.
func printableLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = console.Printable(line)
	}
	return strings.Join(lines, "\n")
}

// forEach calls work for each input, reports each failure, and returns the first. It stops early
// only after a signal or a failure to write the output, and then returns that error.
func forEach[T any](s *session, inputs []T, work func(T) error) (first error) {
	for _, input := range inputs {
		err := work(input)
		if err == nil {
			continue
		}
		reported := s.reportError(fmt.Sprint(input), err)
		if _, outputLost := errors.AsType[outputError](err); outputLost || s.ctx.Err() != nil {
			return reported
		}
		first = cmp.Or(first, reported)
	}
	return first
}
