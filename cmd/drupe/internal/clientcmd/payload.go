package clientcmd

import (
	"archive/zip"
	"bufio"
	"compress/flate"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// readAhead is how many bytes of a payload are read before the first request, so that the server
// does not wait for someone who is typing.
const readAhead = 1 << 20

// payload is the plaintext that drupe share sends. It is read once, and never written to a disk.
type payload struct {
	label   shareformat.Label
	content io.Reader
	// size is -1 if it is not known. For a zip it leaves out the headers.
	size  int64
	close func()
}

// checkPayloadPaths rejects a missing file or a folder before anything is prompted for or sent. The
// error does not quote a missing path, since the user may have typed the secret to share in its
// place.
func checkPayloadPaths(paths []string) error {
	for i, path := range paths {
		stat, err := os.Stat(path)
		switch failed, _ := errors.AsType[*fs.PathError](err); {
		case path == standardStream:
		case failed != nil:
			return fmt.Errorf("%s: %w\nTo share a text, type or pipe it into: drupe share -", describeArgument(i, len(paths), "the file given"), failed.Err)
		case stat.IsDir():
			return fmt.Errorf("%s is a folder; name the files in it, or send an archive: tar cz FOLDER | drupe share -", path)
		}
	}
	return nil
}

// openPayload opens stdin or one file as a payload, or several files as a zip. The caller must call
// the payload's close.
func openPayload(s *session, paths []string) (payload, error) {
	switch {
	case len(paths) > 1:
		return zipPayload(paths), nil
	case paths[0] == standardStream:
		s.hintIfTerminal()
		return newPayload(s.Stdin, "", -1, func() {})
	}
	file, err := openChangeChecked(paths[0])
	if err != nil {
		return payload{}, err
	}
	name := filepath.Base(paths[0])
	if !file.opened.Mode().IsRegular() { // a pipe's name means nothing to the reader
		name = ""
	}
	return newPayload(file, name, file.size(), func() { _ = file.Close() })
}

// newPayload reads up to readAhead bytes of from, and labels the payload with name and the media
// type that it detects. done becomes the payload's close. Empty input with no name is an error.
func newPayload(from io.Reader, name string, size int64, done func()) (payload, error) {
	ahead := bufio.NewReaderSize(from, readAhead)
	head, err := ahead.Peek(readAhead)
	p := payload{content: ahead, size: size, close: done}
	switch ended := errors.Is(err, io.EOF); {
	case ended && len(head) == 0 && name == "":
		return p, errors.New("the input was empty; did the command before this one fail?")
	case ended: // read no further, since a terminal would wait for more after its Ctrl-D
		p.content, p.size = io.LimitReader(ahead, int64(len(head))), int64(len(head))
	case err != nil:
		done()
		return p, err
	}
	extension := strings.TrimPrefix(filepath.Ext(name), ".")
	p.label = shareformat.Label{Name: name, Type: media.TypeOfFile(extension, head[:min(len(head), media.HeadSize)])}
	return p, nil
}

// zipPayload returns a payload that streams the files as one zip archive.
func zipPayload(paths []string) payload {
	archive, into := io.Pipe()
	go func() { into.CloseWithError(writeZip(into, paths)) }() // closing the archive ends it
	p := payload{label: shareformat.Label{Name: "files.zip", Type: "application/zip"}, content: archive, close: func() { _ = archive.Close() }}
	for _, path := range paths {
		if stat, err := os.Stat(path); err == nil {
			p.size += stat.Size()
		}
	}
	return p
}

// writeZip writes the files as an uncompressed zip archive. Entries have no folders, so they reveal
// nothing of the sender's paths and unpack nowhere unexpected.
func writeZip(into io.Writer, paths []string) error {
	archive, names := zip.NewWriter(into), uniqueNames{}
	// Compression would let the share's size tell of its content, and not all programs read a streamed entry that is only stored.
	framing, _ := flate.NewWriter(nil, flate.NoCompression) // the level is valid
	archive.RegisterCompressor(zip.Deflate, func(entry io.Writer) (io.WriteCloser, error) {
		framing.Reset(entry)
		return framing, nil
	})
	for _, path := range paths {
		if err := addToZip(archive, path, names.reserve(strings.ToValidUTF8(strings.ReplaceAll(filepath.Base(path), `\`, "_"), "_"))); err != nil {
			return err
		}
	}
	return archive.Close()
}

// addToZip copies the file at path into the archive under name, with its time and permissions.
func addToZip(archive *zip.Writer, path, name string) error {
	file, err := openChangeChecked(path)
	if err != nil {
		return err
	}
	defer file.Close()
	header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: file.opened.ModTime()}
	if earliest := time.Date(1980, 1, 1, 0, 0, 0, 0, time.Local); header.Modified.Before(earliest) {
		header.Modified = earliest
	}
	header.SetMode(file.opened.Mode().Perm())
	entry, err := archive.CreateHeader(header)
	if err == nil {
		_, err = io.Copy(entry, file)
	}
	return err
}

// changeCheckedFile reads a file, and returns client.ErrChanged in place of io.EOF if the file's
// size or modification time has changed since it was opened. Only a regular file that was not empty
// is checked.
type changeCheckedFile struct {
	file   *os.File
	opened fs.FileInfo
}

// openChangeChecked opens path for reading, and records its size and time for the check that
// changeCheckedFile makes at the end.
func openChangeChecked(path string) (changeCheckedFile, error) {
	file, err := os.Open(path)
	if err != nil {
		return changeCheckedFile{}, err
	}
	stat, err := file.Stat()
	if err != nil {
		_ = file.Close()
	}
	return changeCheckedFile{file, stat}, err
}

// size returns the file's size when it was opened. It returns -1 for a pipe and for an empty file,
// since those in /proc only seem empty.
func (f changeCheckedFile) size() int64 {
	if !f.opened.Mode().IsRegular() || f.opened.Size() == 0 {
		return -1
	}
	return f.opened.Size()
}

func (f changeCheckedFile) Read(p []byte) (int, error) {
	n, err := f.file.Read(p)
	if errors.Is(err, io.EOF) && f.size() >= 0 {
		if now, statErr := f.file.Stat(); statErr == nil && (now.Size() != f.size() || !now.ModTime().Equal(f.opened.ModTime())) {
			err = fmt.Errorf("%s: %w", f.file.Name(), client.ErrChanged)
		}
	}
	return n, err
}

func (f changeCheckedFile) Close() error { return f.file.Close() }
