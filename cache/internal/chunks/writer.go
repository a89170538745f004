package chunks

import (
	"errors"
	"fmt"
	"os"

	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Writer writes one chunk's bytes straight to their place in the file that becomes the
// blob. They count only once they are committed. It must be closed either way. Package
// cache exports it as ChunkWriter.
type Writer struct {
	table   *Table
	chunk   Chunk
	written Span

	upload *upload
	// file is nil if the upload is finalized already.
	file *os.File
}

// Admit returns the error that a chunk would get now, before any of its bytes are read.
// It reserves nothing.
func (t *Table) Admit(c Chunk) error {
	if err := t.store.CheckSize(c.Size); err != nil {
		return err
	}
	missing, err := t.missingBytes(c)
	if err != nil || missing == 0 {
		return err
	}
	return t.root.CheckFreeSpace(missing)
}

// NewWriter starts a chunk, and its upload if the chunk is the first. If the earlier chunks
// turn out to be lost, this one begins the upload again.
func (t *Table) NewWriter(c Chunk) (*Writer, error) {
	w, err := t.tryNewWriter(c)
	if errors.Is(err, ErrUploadLost) {
		return t.tryNewWriter(c)
	}
	return w, err
}

// tryNewWriter is one attempt of NewWriter. It returns ErrUploadLost if the earlier chunks are
// gone.
func (t *Table) tryNewWriter(c Chunk) (*Writer, error) {
	if err := t.Admit(c); err != nil {
		return nil, err
	}
	u, err := t.acquire(c)
	if err != nil {
		return nil, err
	}
	file, err := u.open()
	if err != nil {
		t.release(u)
		return nil, disk.WrapDiskFull(err)
	}
	return &Writer{table: t, chunk: c, written: Span{Start: c.Offset, End: c.Offset}, upload: u, file: file}, nil
}

// Write adds the chunk's next bytes. It skips those that another chunk has committed, so
// the first committed copy of each byte stays.
func (w *Writer) Write(p []byte) (int, error) {
	part := Span{Start: w.written.End, End: w.written.End + int64(len(p))}
	if part.Start < 0 || part.End < part.Start || part.End > w.chunk.Size {
		return 0, fmt.Errorf("%w: it ends past the blob's %d bytes", ErrMisfit, w.chunk.Size)
	}
	if w.file != nil {
		if err := w.table.root.CheckFreeSpaceInStrides(part.Start, len(p)); err != nil {
			return 0, err
		}
		if err := w.upload.write(w.file, p, part, w.chunk.Claim.Quota); err != nil {
			return 0, disk.WrapDiskFull(err)
		}
	}
	w.written.End = part.End
	return len(p), nil
}

// Commit returns once the chunk is durable, and the blob too if it is now whole.
// ErrMismatch drops the upload, and so does a fault of the disk. After a refusal the chunk
// can be sent again.
func (w *Writer) Commit() (Receipt, error) {
	receipt, err := w.upload.commitChunk(w.file, w.chunk, w.written)
	return receipt, disk.WrapDiskFull(err)
}

// Close releases the upload's file. It must be called once.
func (w *Writer) Close() error {
	defer w.table.release(w.upload)
	if w.file == nil {
		return nil
	}
	return w.upload.close(w.file)
}
