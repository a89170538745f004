package cache

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/s3"
)

// Object is a blob in the bucket. Its bytes are not verified. Its Type is empty if another program wrote it.
type Object struct {
	Info
	// Oversized is set if the store's own disk can never hold it.
	Oversized bool

	remote *remote
	name   blob.Suffix
}

// InBucket reports whether a blob is known to be in the bucket, without asking that.
func (s *Store) InBucket(h Hash) bool {
	if s.remote == nil {
		return false
	}
	r, err := s.remote.find(h)
	return err == nil && s.isVisible(r, s.options.Now())
}

// Locate finds a blob in the bucket, even one that was acknowledged by another
// node just before the call. With no bucket it returns ErrNotFound.
func (s *Store) Locate(ctx context.Context, h Hash) (*Object, error) {
	r := s.remote
	if r == nil {
		return nil, ErrNotFound
	}
	if err := r.bucket.Err(); err != nil {
		return nil, err
	}
	found, err := r.find(h)
	if err == nil && !s.isVisible(found, s.options.Now()) {
		found, err = r.lookUp(ctx, h)
	}
	if err != nil {
		return nil, err
	}
	size := found.Files[0].Size
	return &Object{Info: s.info(found), Oversized: !s.holds(Usage{Bytes: size}), remote: r, name: found.Files[0].Suffix}, nil
}

// lookUp returns the record of a live blob as the bucket has it now, or ErrNotFound.
func (r *remote) lookUp(ctx context.Context, h Hash) (*blob.Record, error) {
	found, err := r.lookups.do(h, func() (*blob.Record, error) {
		known, err := r.find(h)
		if err != nil {
			return nil, err
		}
		if known == nil { // then most likely there is none, which one request can tell
			if page, err := r.bucket.List(ctx, blob.Path(h, ""), ""); err != nil || len(page) == 0 {
				return nil, err
			}
		}
		snap, err := r.takeSnapshot(ctx, h)
		if err != nil {
			return nil, err
		}
		// The blob can be served though a full disk keeps it out of the catalog.
		r.logFailure(r.applyAndPublish(ctx, snap), "cannot note a blob of the bucket")
		return snap.record(), nil
	})
	if err == nil && !r.store.isVisible(found, r.store.options.Now()) {
		return nil, ErrNotFound
	}
	return found, err
}

// Open returns the bytes from start up to end, or ErrNotFound if the blob has gone.
func (o *Object) Open(ctx context.Context, start, end int64) (io.ReadCloser, error) {
	name := o.name
	for range maxSnapshotAttempts {
		body, err := o.remote.bucket.Stream(ctx, blob.Path(o.Hash, name), start, end, o.Size)
		if !errors.Is(err, s3.ErrAbsent) {
			return body, err
		}
		found, err := o.remote.lookUp(ctx, o.Hash)
		if err != nil {
			return nil, err
		}
		name = found.Files[0].Suffix
	}
	return nil, fmt.Errorf("%w: it lists an object that it does not send", ErrUnavailable)
}

// Describe returns the Info with a type, given the blob's first bytes.
func (o *Object) Describe(head []byte) Info {
	info := o.Info
	if info.Type == "" {
		info.Type = mediatype.OfFile(o.name.Extension(), head)
	}
	return info
}

// CommitCopy is Commit for bytes that came from an Object.
func (w *Writer) CommitCopy(o *Object) error {
	if err := w.verifyAndSync(o.Hash); err != nil {
		return err
	}
	return w.commitLocalCopy(blob.Incoming{Hash: o.Hash, Path: w.path, Size: w.size, MediaType: o.Describe(w.head).Type})
}
