package cache

import (
	"crypto/sha256"
	"errors"
	"os"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/media"
)

// Writer stores one blob. It writes bytes to a temp file and hashes them as they come, and
// Commit makes them a blob. Every upload and large cached copy goes through one. It must be
// closed either way. ReadAt may be called while another goroutine writes or commits.
type Writer struct {
	store *Store
	path  string
	file  *os.File

	hasher disk.AsyncHasher
	syncs  disk.BackgroundSync
	// head has the first bytes, from which the media type is detected.
	head []byte
	size int64
	// failure is the first error of a write. It is kept so that a file with a gap can never be
	// committed.
	failure error
	// stored is set once the temp file has become a blob, so that Close leaves it.
	stored bool
}

// Admit checks the limits and the free disk before an upload is read, and returns the error
// that a blob of this size would get now. It reserves and evicts nothing, since a declared
// size cannot be trusted. With 0 it asks only whether anything can be written.
func (s *Store) Admit(size int64) error {
	if err := s.checkUploadFits(size); err != nil && size > 0 {
		return err
	}
	if err := s.root.CheckFreeSpace(size); err != nil {
		return err
	}
	return s.awaitIndex()
}

// Create returns a Writer for a new blob.
func (s *Store) Create() (*Writer, error) {
	if err := s.root.MakeFreeSpace(0); err != nil {
		return nil, err
	}
	file, path, err := s.root.CreateTemp(0o644)
	if err != nil {
		return nil, err
	}
	return &Writer{store: s, path: path, file: file, hasher: disk.NewAsyncHasher(sha256.New(), s.hashBuffers)}, nil
}

// Write adds bytes. It fails with ErrNoSpace when the disk runs low.
func (w *Writer) Write(p []byte) (int, error) {
	if w.failure == nil {
		w.failure = w.store.root.CheckFreeSpaceInStrides(w.size, len(p))
	}
	if w.failure != nil {
		return 0, w.failure
	}
	n, err := w.file.WriteAt(p, w.size)
	w.hasher.Add(p[:n])
	w.head = append(w.head, p[:min(n, media.HeadSize-len(w.head))]...)
	w.size += int64(n)
	if err == nil {
		err = w.syncs.SyncIfDue(w.store.root, w.file, w.size)
	}
	w.failure = disk.WrapDiskFull(err)
	return n, w.failure
}

// ReadAt reads back bytes that were written, until Close.
func (w *Writer) ReadAt(p []byte, offset int64) (int, error) { return w.file.ReadAt(p, offset) }

// Size returns how many bytes were written so far.
func (w *Writer) Size() int64 { return w.size }

// Sum returns the hash of the bytes written so far.
func (w *Writer) Sum() Hash { return w.hasher.Sum() }

// Commit stores the bytes as the blob want, or returns ErrMismatch if that is not their
// hash. It returns once the blob is durable and the store is within its limits, though it
// waits for a bucket's limit for only a few seconds. created reports whether the blob is
// new.
//
// With a claim the blob is an upload, and one already held goes to the back of the queue.
// With none it is a cached copy, which never goes to the bucket. declaredType is only a
// hint.
func (w *Writer) Commit(want Hash, declaredType string, claim *Claim) (info Info, created bool, err error) {
	if err := w.verifyAndSync(want); err != nil {
		return Info{}, false, err
	}
	in := &blob.Incoming{
		Hash: want, Path: w.path, Size: w.size, Head: w.head, Claim: claim,
		MediaType:   media.ChooseType(declaredType, w.head),
		TypeIsGuess: media.SpecificType(declaredType) == "",
	}
	return w.store.backend.commit(w, in)
}

// Heal puts the bytes in place of the file of the damaged blob h. Unlike Commit, it returns
// ErrNotFound if the blob has gone meanwhile, and does not bring it back as a cached copy.
func (w *Writer) Heal(h Hash) error {
	if err := w.verifyAndSync(h); err != nil {
		return err
	}
	return w.commitLocal(h, func(b *batch) error {
		r, err := b.visibleRecord(h)
		if err == nil {
			_, _, err = b.put(&blob.Incoming{Hash: h, Path: w.path, Size: w.size, MediaType: r.MediaType, TypeIsGuess: true})
		}
		return err
	})
}

// commitLocal stores the bytes in the folder by calling put in a batch, and then evicts what
// is over the limits.
func (w *Writer) commitLocal(h Hash, put func(*batch) error) error {
	if !w.store.limits.disk.Allows(Usage{Bytes: w.size}) {
		return ErrTooLarge
	}
	err := w.store.addAndTrim(h, put)
	w.stored = err == nil
	return err
}

// verifyAndSync checks that the bytes have the hash want, and makes them durable. After
// that the Writer takes no more bytes and cannot be committed again.
func (w *Writer) verifyAndSync(want Hash) error {
	switch {
	case w.failure != nil:
		return w.failure
	case w.Sum() != want:
		return ErrMismatch
	}
	w.failure = errors.New("the writer is already committed")
	return disk.WrapDiskFull(errors.Join(w.store.root.SyncFile(w.file), w.syncs.Wait()))
}

// Close discards the bytes unless they were committed.
func (w *Writer) Close() error {
	w.hasher.Flush()
	_ = w.syncs.Wait()
	err := w.file.Close()
	if w.stored {
		return err
	}
	if removeErr := w.store.root.Remove(w.path); !disk.IsNotExist(removeErr) {
		err = errors.Join(err, removeErr)
	}
	return err
}
