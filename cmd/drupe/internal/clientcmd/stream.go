package clientcmd

import (
	"bufio"
	"errors"
	"io"
	"math"
	"os"
	"unicode"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// stream is a pipe, a device or stdout, which cannot take back what it was given.
type stream struct {
	session *session
	spool   *os.File
	path    string
}

func openStream(s *session, path string) (destination, error) {
	spool, err := openSpool()
	return &stream{s, spool, path}, err
}

func (s *stream) scratch() *os.File { return s.spool }

func (s *stream) discard() { _ = s.spool.Close() }

func (s *stream) deliver(string) (string, error) {
	return s.path, s.session.blocking(func() error {
		if s.path == standardStream {
			return s.pour(s.session.Stdout)
		}
		out, err := os.OpenFile(s.path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(s.pour(out), out.Close())
	})
}

func (s *stream) pour(out io.Writer) error {
	if console.IsTerminal(out) && !isPlainText(io.NewSectionReader(s.spool, 0, math.MaxInt64)) {
		return errors.New("the blob is not plain text, and could upset this terminal; give -o a file, or pipe it to a program")
	}
	_, err := io.Copy(out, io.NewSectionReader(s.spool, 0, math.MaxInt64))
	return asOutputError(err)
}

// isPlainText is true of UTF-8 with no control characters but tabs and line ends.
func isPlainText(from io.Reader) bool {
	for runes, previous := bufio.NewReader(from), ' '; ; {
		r, size, err := runes.ReadRune()
		switch {
		case err != nil:
			return errors.Is(err, io.EOF)
		case r == unicode.ReplacementChar && size == 1, unicode.IsControl(r) && r != '\t' && r != '\n' && r != '\r', previous == '\r' && r != '\n':
			return false
		}
		previous = r
	}
}
