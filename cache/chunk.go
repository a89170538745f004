package cache

import (
	"errors"
	"fmt"
	"os"
	"time"
)

// retryWindow is how long after an upload a chunk of it counts as a retry, and not as uploading again.
const retryWindow = 30 * time.Minute

// Chunk says where some bytes belong. The chunks of one Sender and Hash make one upload.
type Chunk struct {
	Sender Owner
	Hash   Hash
	// Size and Type are the whole blob's. Type is only a hint.
	Size   int64
	Type   string
	Offset int64
	// Claim is made once the blob is whole. Without an expiry it takes that of an earlier chunk.
	Claim Claim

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
	// Claimed is set for the one chunk that made the claim, and Created if that added the blob.
	Claimed, Created bool
}

// ChunkWriter takes one chunk's bytes, straight to their place in the file that
// becomes the blob. They count only once they are committed. It must be closed either way.
type ChunkWriter struct {
	store   *Store
	chunk   Chunk
	written Span

	// upload and file are nil if the blob is held with this claim, which earlier then describes.
	upload  *unfinished
	file    *os.File
	earlier Info
}

// OpenChunk starts a chunk, and its upload if it is the first.
func (s *Store) OpenChunk(c Chunk) (*ChunkWriter, error) {
	w := &ChunkWriter{store: s, chunk: c, written: Span{c.Offset, c.Offset}}
	err := w.open()
	if errors.Is(err, errUploadEnded) { // by now it is a blob, or must begin again
		err = w.open()
	}
	if err != nil {
		return nil, err
	}
	return w, nil
}

func (w *ChunkWriter) open() (err error) {
	s, c := w.store, w.chunk
	held, begun := s.unfinished.held(c.Sender, c.Hash)
	if !begun {
		var claimed bool
		if w.earlier, claimed = s.claimed(c.Hash, c.Claim.Owner); claimed && w.earlier.Size == c.Size {
			return nil
		}
	}
	if !s.holds(Usage{Bytes: c.Size}) {
		return ErrTooLarge
	}
	if err := s.checkFreeSpace(c.Size - held.size()); err != nil {
		return err
	}
	u, err := s.unfinished.join(c, begun)
	if err != nil {
		return err
	}
	if w.file, err = u.open(); err != nil {
		s.unfinished.leave(u)
		return noSpaceOr(err)
	}
	w.upload = u
	return nil
}

// claimed describes an owner's claim on a blob whose file is there and sound.
func (s *Store) claimed(h Hash, owner Owner) (Info, bool) {
	blob, err := s.Get(h)
	if err != nil {
		return Info{}, false
	}
	_ = blob.File.Close()
	r, err := s.find(h)
	if err != nil || r == nil {
		return Info{}, false
	}
	c, ok := r.claimOf(owner)
	return s.claimInfo(r, c), ok && !c.expired(s.options.Now())
}

// Held returns what is durable of a sender's unfinished upload, which is never all of it.
func (s *Store) Held(sender Owner, h Hash) []Span {
	held, _ := s.unfinished.held(sender, h)
	return append([]Span(nil), held...)
}

// Write passes over bytes that are held already, so the first committed copy of each stays.
func (w *ChunkWriter) Write(p []byte) (int, error) {
	part := Span{w.written.End, w.written.End + int64(len(p))}
	if part.Start < 0 || part.End < part.Start || part.End > w.chunk.Size {
		return 0, fmt.Errorf("%w: it ends past the blob's %d bytes", ErrChunkMisfit, w.chunk.Size)
	}
	if w.upload != nil {
		if err := w.store.checkFreeSpaceInStrides(part.Start, len(p)); err != nil {
			return 0, err
		}
		if err := w.upload.write(w.file, p, part, w.chunk.Claim.Quota); err != nil {
			return 0, noSpaceOr(err)
		}
	}
	w.written.End = part.End
	return len(p), nil
}

// Commit returns once the chunk is durable, and the blob too if it is now whole.
// ErrMismatch ends the upload. After another error the chunk can be sent again.
func (w *ChunkWriter) Commit() (Receipt, error) {
	if w.upload == nil {
		return w.repeat()
	}
	receipt, err := w.upload.settle(w.file, w.chunk, w.written)
	return receipt, noSpaceOr(err)
}

// repeat answers a retry as before, and takes anything else as uploading again.
func (w *ChunkWriter) repeat() (Receipt, error) {
	wanted := w.chunk.Claim
	// The anonymous claim may be someone else's, whose expiry must not become ours.
	asBefore := wanted.Expires.Equal(w.earlier.Expires) || wanted.Expires.IsZero() && wanted.Owner != Owner{}
	if asBefore && w.store.options.Now().Sub(w.earlier.Stored) < retryWindow {
		return Receipt{Blob: &w.earlier}, nil
	}
	info, err := w.store.Claim(w.chunk.Hash, wanted)
	if err != nil {
		return Receipt{}, err
	}
	return Receipt{Blob: &info, Claimed: true}, nil
}

// Close must be called once.
func (w *ChunkWriter) Close() error {
	if w.upload == nil {
		return nil
	}
	defer w.store.unfinished.leave(w.upload)
	return w.upload.close(w.file)
}
