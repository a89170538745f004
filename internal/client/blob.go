package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/drupe-cache/drupe/internal/media"
)

// Blob is a file that has been hashed, and is ready to upload.
type Blob struct {
	Hash string
	Size int64
	// Type is the detected media type, which the caller may replace.
	Type string

	file *os.File
	// hashed is the file's metadata from before it was hashed.
	hashed fs.FileInfo
}

// ReadBlob hashes a regular file, which must stay open while the Blob is used. The extension of
// name helps to detect the media type.
func ReadBlob(ctx context.Context, file *os.File, name string, progress Progress) (*Blob, error) {
	stat, err := file.Stat()
	if err != nil {
		return nil, err
	}
	b := &Blob{Size: stat.Size(), file: file, hashed: stat}
	hasher := sha256.New()
	if _, err := io.CopyBuffer(hasher, b.section(ctx, span{0, b.Size}, progress), make([]byte, 256<<10)); err != nil {
		return nil, err
	}
	head, err := io.ReadAll(io.NewSectionReader(file, 0, media.HeadSize))
	b.Hash, b.Type = hex.EncodeToString(hasher.Sum(nil)), media.TypeOfFile(strings.TrimPrefix(filepath.Ext(name), "."), head)
	return b, err
}

// section returns a reader of one byte range of the blob. If the file has changed since it was
// hashed, the reader returns ErrChanged in place of the last bytes, so that no server takes the
// body as complete.
func (b *Blob) section(ctx context.Context, part span, progress Progress) io.Reader {
	return &blobSection{ctx, b, part, progress}
}

// blobSection is the reader that Blob.section returns. left is the range that it has yet to read.
type blobSection struct {
	ctx      context.Context
	blob     *Blob
	left     span
	progress Progress
}

func (s *blobSection) Read(p []byte) (int, error) {
	if s.left.size() == 0 {
		return 0, io.EOF
	}
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := s.blob.file.ReadAt(p[:min(int64(len(p)), s.left.size())], s.left.start)
	if s.left.start += int64(n); errors.Is(err, io.EOF) || s.left.size() == 0 && s.blob.hasChanged() {
		return 0, ErrChanged
	}
	s.progress.report(s.left.start, s.blob.Size)
	return n, err
}

// hasChanged reports whether the file's size or modification time differs from when it was hashed.
func (b *Blob) hasChanged() bool {
	now, err := b.file.Stat()
	return err == nil && (now.Size() != b.Size || !now.ModTime().Equal(b.hashed.ModTime()))
}
