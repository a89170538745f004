package cache

import (
	"errors"
	"fmt"
	"os"

	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Chunk says where some bytes belong. The chunks of one Sender and Hash make one upload.
type Chunk struct {
	Sender Owner
	Hash   Hash
	// Size and Type are the whole blob's. Type is only a hint.
	Size   int64
	Type   string
	Offset int64
	// Claim is made once the blob is whole. Without an expiry it takes that of an earlier chunk, unless Afresh is set.
	Claim  Claim
	Afresh bool

	// Client, if not empty, names where the chunk comes from. It has the bounds of a sender, since keys cost nothing.
	Client string
	// Listed senders have room apart from all others.
	Listed bool
}

// Receipt is how far an upload has got.
type Receipt struct {
	// Held is durable. It is empty once there is a Blob.
	Held []Span
	Blob *Info
	// Claimed is set for the chunk that first made the claim, and Created if that added the blob.
	Claimed, Created bool
}

// ChunkWriter takes one chunk's bytes, straight to their place in the file that
// becomes the blob. They count only once they are committed. It must be closed either way.
type ChunkWriter struct {
	store   *Store
	chunk   Chunk
	written Span

	upload *chunkedUpload
	// file is nil if the upload has landed already.
	file *os.File
}

// AdmitChunk returns the refusal that a chunk would get now before any of its bytes, if any.
func (s *Store) AdmitChunk(c Chunk) error {
	if !s.takesUpload(c.Size) {
		return ErrTooLarge
	}
	missing, err := s.chunks.admit(c)
	if err != nil || missing == 0 {
		return err
	}
	return s.root.CheckFreeSpace(missing)
}

// OpenChunk starts a chunk, and its upload if it is the first.
func (s *Store) OpenChunk(c Chunk) (*ChunkWriter, error) {
	w, err := s.openChunk(c)
	if errors.Is(err, ErrUploadLost) {
		return s.openChunk(c)
	}
	return w, err
}

func (s *Store) openChunk(c Chunk) (*ChunkWriter, error) {
	if err := s.AdmitChunk(c); err != nil {
		return nil, err
	}
	u, err := s.chunks.acquire(c)
	if err != nil {
		return nil, err
	}
	file, err := u.open()
	if err != nil {
		s.chunks.release(u)
		return nil, disk.WrapDiskFull(err)
	}
	return &ChunkWriter{store: s, chunk: c, written: Span{Start: c.Offset, End: c.Offset}, upload: u, file: file}, nil
}

// Held returns what is durable of a sender's unfinished upload, which is never all of it.
func (s *Store) Held(sender Owner, h Hash) []Span {
	return append([]Span(nil), s.chunks.held(sender, h)...)
}

// Write passes over bytes that are held already, so the first committed copy of each stays.
func (w *ChunkWriter) Write(p []byte) (int, error) {
	part := Span{Start: w.written.End, End: w.written.End + int64(len(p))}
	if part.Start < 0 || part.End < part.Start || part.End > w.chunk.Size {
		return 0, fmt.Errorf("%w: it ends past the blob's %d bytes", ErrChunkMisfit, w.chunk.Size)
	}
	if w.file != nil {
		if err := w.store.root.CheckFreeSpaceInStrides(part.Start, len(p)); err != nil {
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
// ErrMismatch ends the upload. After another error the chunk can be sent again.
func (w *ChunkWriter) Commit() (Receipt, error) {
	receipt, err := w.upload.commitChunk(w.file, w.chunk, w.written)
	return receipt, disk.WrapDiskFull(err)
}

// Close must be called once.
func (w *ChunkWriter) Close() error {
	defer w.store.chunks.release(w.upload)
	if w.file == nil {
		return nil
	}
	return w.upload.close(w.file)
}
