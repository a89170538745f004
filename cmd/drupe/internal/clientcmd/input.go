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

// openInput returns a file that can be read more than once.
func openInput(s *session, path string) (*os.File, error) {
	if path == standardStream {
		s.sayIfTyped()
		return spoolInput(s, s.Stdin)
	}
	var file *os.File
	err := s.blocking(func() (err error) { // a FIFO waits for its writer
		file, err = os.Open(path)
		return err
	})
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		if strings.Contains(path, "://") {
			return nil, errors.New("that is a URL and not a file; to copy a blob from there, use drupe mirror")
		}
		return nil, failed.Err // the report has the path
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

func (s *session) sayIfTyped() {
	if typed, ok := s.Stdin.(*os.File); ok && console.IsTerminal(typed) {
		s.notice("reading what you type; end it with Ctrl-D (on Windows, Ctrl-Z and Enter)")
	}
}

func spoolInput(s *session, from io.Reader) (*os.File, error) {
	spool, err := openSpool()
	if err != nil {
		return nil, err
	}
	if err := s.blocking(func() error {
		_, err := io.Copy(spool, from)
		return err
	}); err != nil {
		_ = spool.Close()
		return nil, err
	}
	return spool, nil
}
