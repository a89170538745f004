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
	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// readAhead is read before the server is asked, so that it does not wait for someone who is typing.
const readAhead = 1 << 20

// parcel is what drupe share sends. It is read once, and never written to a disk.
type parcel struct {
	label   shareformat.Label
	content io.Reader
	// size is -1 if it is not known. For a zip it leaves out the headers.
	size  int64
	close func()
}

// checkParcel finds a bad path before anything is asked or sent. It does not repeat
// a name that is no file, which may be the very secret that was to be shared.
func checkParcel(paths []string) error {
	for i, path := range paths {
		stat, err := os.Stat(path)
		switch failed, _ := errors.AsType[*fs.PathError](err); {
		case path == standardStream:
		case failed != nil:
			return fmt.Errorf("%s: %w\nTo share a text, type or pipe it into: drupe share -", nameArgument(i, len(paths), "the file given"), failed.Err)
		case stat.IsDir():
			return fmt.Errorf("%s is a folder; name the files in it, or send an archive: tar cz FOLDER | drupe share -", path)
		}
	}
	return nil
}

func openParcel(s *session, paths []string) (parcel, error) {
	switch {
	case len(paths) > 1:
		return zipParcel(paths), nil
	case paths[0] == standardStream:
		s.sayIfTyped()
		return labelled(s.Stdin, "", -1, func() {})
	}
	file, err := openSteady(paths[0])
	if err != nil {
		return parcel{}, err
	}
	name := filepath.Base(paths[0])
	if !file.opened.Mode().IsRegular() { // a pipe's name means nothing to the reader
		name = ""
	}
	return labelled(file, name, file.size(), func() { _ = file.Close() })
}

func labelled(from io.Reader, name string, size int64, done func()) (parcel, error) {
	ahead := bufio.NewReaderSize(from, readAhead)
	head, err := ahead.Peek(readAhead)
	p := parcel{content: ahead, size: size, close: done}
	switch ended := errors.Is(err, io.EOF); {
	case ended && len(head) == 0 && name == "":
		return p, errors.New("the input was empty; did the command before this one fail?")
	case ended: // a terminal would go on after its Ctrl-D
		p.content, p.size = io.LimitReader(ahead, int64(len(head))), int64(len(head))
	case err != nil:
		done()
		return p, err
	}
	extension := strings.TrimPrefix(filepath.Ext(name), ".")
	p.label = shareformat.Label{Name: name, Type: mediatype.OfFile(extension, head[:min(len(head), mediatype.HeadSize)])}
	return p, nil
}

func zipParcel(paths []string) parcel {
	archive, into := io.Pipe()
	go func() { into.CloseWithError(writeZip(into, paths)) }() // closing the archive ends it
	p := parcel{label: shareformat.Label{Name: "files.zip", Type: "application/zip"}, content: archive, close: func() { _ = archive.Close() }}
	for _, path := range paths {
		if stat, err := os.Stat(path); err == nil {
			p.size += stat.Size()
		}
	}
	return p
}

// writeZip has no folders, so it tells nothing of the maker's and unpacks nowhere unexpected.
func writeZip(into io.Writer, paths []string) error {
	archive, names := zip.NewWriter(into), freeNames{}
	// Compression would let the share's size tell of its content, and not all programs read a streamed entry that is only stored.
	framing, _ := flate.NewWriter(nil, flate.NoCompression) // the level is valid
	archive.RegisterCompressor(zip.Deflate, func(entry io.Writer) (io.WriteCloser, error) {
		framing.Reset(entry)
		return framing, nil
	})
	for _, path := range paths {
		if err := addToZip(archive, path, names.take(strings.ToValidUTF8(strings.ReplaceAll(filepath.Base(path), `\`, "_"), "_"))); err != nil {
			return err
		}
	}
	return archive.Close()
}

func addToZip(archive *zip.Writer, path, name string) error {
	file, err := openSteady(path)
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

// steadyFile fails at its end if it was written to meanwhile.
type steadyFile struct {
	file   *os.File
	opened fs.FileInfo
}

func openSteady(path string) (steadyFile, error) {
	file, err := os.Open(path)
	if err != nil {
		return steadyFile{}, err
	}
	stat, err := file.Stat()
	if err != nil {
		_ = file.Close()
	}
	return steadyFile{file, stat}, err
}

// size is -1 for a pipe, and for the files in /proc, which only seem empty.
func (f steadyFile) size() int64 {
	if !f.opened.Mode().IsRegular() || f.opened.Size() == 0 {
		return -1
	}
	return f.opened.Size()
}

func (f steadyFile) Read(p []byte) (int, error) {
	n, err := f.file.Read(p)
	if errors.Is(err, io.EOF) && f.size() >= 0 {
		if now, statErr := f.file.Stat(); statErr == nil && (now.Size() != f.size() || !now.ModTime().Equal(f.opened.ModTime())) {
			err = fmt.Errorf("%s: %w", f.file.Name(), client.ErrChanged)
		}
	}
	return n, err
}

func (f steadyFile) Close() error { return f.file.Close() }
