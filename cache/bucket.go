package cache

import (
	"context"
	"io"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/s3"
)

// The part of the API that is only about a bucket. A store with none answers as if its bucket
// were empty.

// Object is a blob in the bucket. Its bytes are not verified. Its Type is empty if another program wrote it.
type Object struct {
	Info
	// Oversized is set if the store's own disk can never hold it.
	Oversized bool

	node *cluster.Node
	name blob.Suffix
}

// InBucket reports whether a blob is known to be in the bucket, without asking that.
func (s *Store) InBucket(h Hash) bool {
	b, ok := s.backend.(*bucketBackend)
	if !ok {
		return false
	}
	r, err := b.node.Find(h)
	return err == nil && s.isVisible(r, s.options.Now())
}

// Locate finds a blob in the bucket, even one that was acknowledged by another
// node just before the call. With no bucket it returns ErrNotFound.
func (s *Store) Locate(ctx context.Context, h Hash) (*Object, error) {
	b, ok := s.backend.(*bucketBackend)
	if !ok {
		return nil, ErrNotFound
	}
	found, err := b.node.Locate(ctx, h)
	if err != nil {
		return nil, err
	}
	size := found.Files[0].Size
	return &Object{Info: s.info(found), Oversized: !s.limits.disk.allows(Usage{Bytes: size}), node: b.node, name: found.Files[0].Suffix}, nil
}

// Open returns the bytes from start up to end, or ErrNotFound if the blob has gone.
func (o *Object) Open(ctx context.Context, start, end int64) (io.ReadCloser, error) {
	return o.node.Open(ctx, o.Hash, blob.File{Suffix: o.name, Size: o.Size}, start, end)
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

// BucketStats is what a store knows of its bucket.
type BucketStats struct {
	// Down says why the bucket is unavailable, or is nil.
	Down error
	// Usage is what the blobs that this node knows of take in the bucket.
	Usage Usage
	// Complete says that the node has listed the whole bucket, so that Usage leaves nothing out.
	Complete bool
	// MaxBytes is Options.MaxBucketBytes.
	MaxBytes int64
	// Evictions and Requests count what this node has done since its start.
	Evictions Evictions
	Requests  s3.Requests
}

// BucketStats returns the bucket's state as this node last saw it, or nil if there is no
// bucket. It sends no request.
func (s *Store) BucketStats() *BucketStats {
	b, ok := s.backend.(*bucketBackend)
	if !ok {
		return nil
	}
	totals, _ := b.node.Totals() // the rest is needed most when the index cannot be read
	return &BucketStats{
		Down: s.options.Bucket.Err(), Usage: totals.All(), Complete: totals.Complete, MaxBytes: s.options.MaxBucketBytes,
		Evictions: b.node.Evictions(), Requests: s.options.Bucket.Requests(),
	}
}
