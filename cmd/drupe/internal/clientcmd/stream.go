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

// stream is a destination that is a pipe, a device or stdout. What is written there cannot be taken
// back, so the download waits in spool until it is verified.
type stream struct {
	session *session
	spool   *os.File
	path    string
}

// openStream returns a destination that keeps the download in a temp file until it is committed.
func openStream(s *session, path string) (destination, error) {
	spool, err := openSpool()
	return &stream{s, spool, path}, err
}

func (s *stream) scratch() *os.File { return s.spool }

func (s *stream) discard() { _ = s.spool.Close() }

// commit copies the download to standard output or to s.path, and returns s.path.
func (s *stream) commit(string) (string, error) {
	return s.path, s.session.runBlocking(func() error {
		if s.path == standardStream {
			return s.copyTo(s.session.Stdout)
		}
		out, err := os.OpenFile(s.path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(s.copyTo(out), out.Close())
	})
}

// copyTo copies the spooled download to out. It refuses to send anything but plain text to a
// terminal.
func (s *stream) copyTo(out io.Writer) error {
	if console.IsTerminal(out) && !isPlainText(io.NewSectionReader(s.spool, 0, math.MaxInt64)) {
		return errors.New("the blob is not plain text, and could upset this terminal; give -o a file, or pipe it to a program")
	}
	_, err := io.Copy(out, io.NewSectionReader(s.spool, 0, math.MaxInt64))
	return asOutputError(err)
}

// isPlainText reports whether from holds only UTF-8, with no control characters but tabs and line
// ends.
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
