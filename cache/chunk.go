package cache

import (
	"github.com/drupe-cache/drupe/cache/internal/chunks"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Chunk says where some bytes of a resumable upload belong. The chunks of one Sender and Hash
// make one upload. Its fields are:
//
//	Sender Owner
//	Hash   Hash
//	Size   int64  // the size of the whole blob
//	Type   string // the media type of the whole blob, as a hint
//	Offset int64  // where in the blob the chunk begins
//	Claim  Claim  // made once the blob is whole; without an expiry it takes an earlier chunk's
//	Afresh bool   // keeps Claim from taking the expiry of an earlier chunk
//	Client string // where the chunk comes from, if known; it has the same limits as a sender
//	Address string // the sender's; an expiry given with Claim.KeepLonger passes only to such chunks from there
//	Listed bool   // listed senders have room for unfinished uploads apart from all others
type Chunk = chunks.Chunk

// Span is a range of a blob's bytes. Its fields Start and End are int64, and End is exclusive.
type Span = chunks.Span

// Receipt says how far a resumable upload has got. Its fields are:
//
//	Held    []Span // the ranges that are durable; empty once there is a Blob
//	Blob    *Info  // nil until the upload is whole and stored
//	Claimed bool   // set for the chunk that first made the claim
//	Created bool   // set if that chunk also added the blob to the store
type Receipt = chunks.Receipt

// ChunkWriter takes one chunk's bytes, which count only once they are committed. Its methods are:
//
//	Write(p []byte) (int, error) // skips bytes that an earlier chunk has committed
//	Commit() (Receipt, error)    // returns once the chunk is durable, and the blob too if it is whole
//	Close() error                // must be called once, whether or not Commit was
//
// ErrMismatch from Commit drops the upload, and so does a fault of the disk. After a refusal
// the chunk can be sent again. Store.Held tells what is left.
type ChunkWriter = chunks.Writer

// AdmitChunk returns the error that a chunk would get now, before any of its bytes are read.
func (s *Store) AdmitChunk(c Chunk) error { return s.chunks.Admit(c) }

// OpenChunk starts a chunk, and its upload if the chunk is the first.
func (s *Store) OpenChunk(c Chunk) (*ChunkWriter, error) { return s.chunks.NewWriter(c) }

// Held returns the ranges of a sender's unfinished upload that are durable. They never cover
// the whole blob, so a client that resumes always has a chunk to send.
func (s *Store) Held(sender Owner, h Hash) []Span { return s.chunks.Held(sender, h) }

// loadChunks finds the unfinished uploads that the folder has from before this start.
func (s *Store) loadChunks() (err error) {
	o := &s.options
	s.chunks, err = chunks.Open(s.root, chunkStore{s}, chunks.Options{MaxBytes: o.MaxUnfinishedBytes, Timeout: o.ChunkTimeout, Now: o.Now, Log: o.Log})
	return err
}

// chunkStore implements chunks.Store, so that Store itself need not export these methods.
type chunkStore struct{ store *Store }

// CheckSize returns ErrTooLarge if an upload of this size could never be stored.
func (c chunkStore) CheckSize(size int64) error {
	if !c.store.limits.uploads.Allows(Usage{Bytes: size}) {
		return ErrTooLarge
	}
	return nil
}

// Commit wraps the upload's file in a Writer, so that it is stored like any other upload. The
// bool reports whether the blob is new.
func (c chunkStore) Commit(whole chunks.Assembled, claim Claim) (Info, bool, error) {
	w := Writer{
		store: c.store, path: whole.Path, file: whole.File, size: whole.Size,
		hasher: disk.NewAsyncHasher(whole.Hasher, nil), head: disk.ReadHead(whole.File),
	}
	info, created, err := w.Commit(whole.Hash, whole.Type, &claim)
	if err == nil && !w.stored { // the bucket has it, and the disk has no room for a copy
		_ = c.store.root.Remove(whole.Path)
	}
	return info, created, err
}

// CheckHeld returns nil if the blob's file can be opened, and otherwise the error of Store.Get.
func (c chunkStore) CheckHeld(h Hash) error {
	opened, err := c.store.Get(h)
	if err != nil {
		return err
	}
	return opened.File.Close()
}

func (c chunkStore) Claim(h Hash, wanted Claim) (Info, error) {
	return c.store.claimUnchecked(h, wanted)
}

// ClaimSince describes an owner's claim on a blob, and reports whether the claim is in force and
// was made no earlier than since, which is in Unix nanoseconds.
func (c chunkStore) ClaimSince(h Hash, owner Owner, since int64) (Info, bool) {
	s := c.store
	now := s.options.Now()
	r, err := s.backend.lookUp(h)
	if err != nil || !s.isVisible(r, now) || !r.Verified {
		return Info{}, false
	}
	held, ok := r.ClaimOf(owner)
	return s.claimInfo(r, held), ok && held.Made >= since && !held.Expired(now)
}
