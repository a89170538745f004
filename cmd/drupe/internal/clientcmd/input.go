package clientcmd

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// standardStream stands for stdin or stdout in place of a path.
const standardStream = "-"

// openInput opens a path, or stdin for "-", as a file that can be read more than once. It first
// copies a pipe or a device to a temp file.
func openInput(s *session, path string) (*os.File, error) {
	if path == standardStream {
		s.hintIfTerminal()
		return spoolInput(s, s.Stdin)
	}
	var file *os.File
	err := s.runBlocking(func() (err error) { // a FIFO waits for its writer
		file, err = os.Open(path)
		return err
	})
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		if strings.Contains(path, "://") {
			return nil, errors.New("that is a URL and not a file; to copy a blob from there, use drupe mirror")
		}
		return nil, failed.Err // reportError prints the path
	}
	stat, err := file.Stat()
	if err == nil && stat.Mode().IsRegular() && stat.Size() > 0 { // those in /proc only seem empty
		return file, nil
	}
	defer file.Close()
	switch {
	case err != nil:
		return nil, err
	case stat.IsDir():
		return nil, errors.New("that is a folder; name the files in it, or send an archive: tar cz FOLDER | drupe put -")
	case stat.Mode().IsRegular():
		if n, _ := file.ReadAt(make([]byte, 1), 0); n == 0 {
			return os.Open(path)
		}
	}
	return spoolInput(s, file)
}

// hintIfTerminal tells the user how to end the input, if stdin is a terminal.
func (s *session) hintIfTerminal() {
	if typed, ok := s.Stdin.(*os.File); ok && console.IsTerminal(typed) {
		s.notice("reading what you type; end it with Ctrl-D (on Windows, Ctrl-Z and Enter)")
	}
}

// spoolInput copies from into a temp file that is removed when it is closed.
func spoolInput(s *session, from io.Reader) (*os.File, error) {
	spool, err := openSpool()
	if err != nil {
		return nil, err
	}
	if err := s.runBlocking(func() error {
		_, err := io.Copy(spool, from)
		return err
	}); err != nil {
		_ = spool.Close()
		return nil, err
	}
	return spool, nil
}
