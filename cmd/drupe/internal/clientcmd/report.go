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
)

// How client commands print: results on stdout, and all else on stderr.

const interrupted = "interrupted"

// outputError ends a command, since no later result could be told either.
type outputError struct{ error }

func (e outputError) Unwrap() error { return e.error }

func (s *session) notice(message string) {
	s.bar.Clear()
	s.Say(message)
}

func (s *session) leaveWord(message string) { s.lastWord.Store(&message) }

func (s *session) sayLastWord() {
	if message := s.lastWord.Swap(nil); message != nil {
		s.notice(*message)
	}
}

// outputWriter tells its own failures from those of what is copied to it.
type outputWriter struct{ to io.Writer }

func (w outputWriter) Write(p []byte) (int, error) {
	n, err := w.to.Write(p)
	return n, asOutputError(err)
}

func (s *session) write(text []byte) error {
	s.bar.Clear()
	return s.blocking(func() error {
		_, err := s.Stdout.Write(text)
		return asOutputError(err)
	})
}

func asOutputError(err error) error {
	if err != nil {
		return outputError{fmt.Errorf("cannot write the output: %w", err)}
	}
	return nil
}

// result prints the object with --json, and else the line, if there is one.
func (s *session) result(line string, object any) error {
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
	return line.Bytes()
}

// report says what went wrong with an input, or with "" the whole command, and what to do next.
func (s *session) report(input string, err error) error {
	if s.ctx.Err() != nil {
		s.notice(interrupted)
		return markReported(context.Canceled)
	}
	_, outputLost := errors.AsType[outputError](err)
	if outputLost && errors.Is(err, syscall.EPIPE) { // the reader has had enough, as head does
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

func printableLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = console.Printable(line)
	}
	return strings.Join(lines, "\n")
}

// each goes on after an input fails, and returns the first failure.
func each[T any](s *session, inputs []T, work func(T) error) (first error) {
	for _, input := range inputs {
		err := work(input)
		if err == nil {
			continue
		}
		reported := s.report(fmt.Sprint(input), err)
		if _, outputLost := errors.AsType[outputError](err); outputLost || s.ctx.Err() != nil {
			return reported
		}
		first = cmp.Or(first, reported)
	}
	return first
}
