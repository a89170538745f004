package cache

import (
	"context"
	"io"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/s3"
)

// The part of the API that is only about a bucket. A store with none answers as if its bucket
// were empty.

// Object is a blob in the bucket, as Locate found it. Its bytes are not verified. Its Type
// is empty if another program wrote it.
type Object struct {
	Info
	// Oversized is set if the blob is larger than the folder's size limit, so no copy can be
	// kept.
	Oversized bool

	node *cluster.Node
	name blob.Suffix
}

// InBucket reports whether this node's catalog has the blob as present in the bucket, and
// not expired or blocked. It sends no request.
func (s *Store) InBucket(h Hash) bool {
	b, ok := s.backend.(*bucketBackend)
	if !ok {
		return false
	}
	r, err := b.node.Find(h)
	return err == nil && s.isVisible(r, s.options.Now())
}

// Locate finds a blob in the bucket, even one that another node acknowledged just before
// the call. It returns ErrNotFound if the blob is not there, or there is no bucket.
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
	return &Object{Info: s.info(found), Oversized: !s.limits.disk.Allows(Usage{Bytes: size}), node: b.node, name: found.Files[0].Suffix}, nil
}

// Open returns the object's bytes from start up to but not including end, or ErrNotFound if
// the blob has gone.
func (o *Object) Open(ctx context.Context, start, end int64) (io.ReadCloser, error) {
	return o.node.Open(ctx, o.Hash, blob.File{Suffix: o.name, Size: o.Size}, start, end)
}

// Describe returns the object's Info. If that has no type, it detects one from head, the
// blob's first bytes, and from the object's name.
func (o *Object) Describe(head []byte) Info {
	info := o.Info
	if info.Type == "" {
		info.Type = media.TypeOfFile(o.name.Extension(), head)
	}
	return info
}

// CommitCopy stores the written bytes as a cached copy of an Object, if they have its hash.
// It returns ErrNotFound if the blob has left the bucket meanwhile.
func (w *Writer) CommitCopy(o *Object) error {
	if err := w.verifyAndSync(o.Hash); err != nil {
		return err
	}
	return w.commitLocalCopy(blob.Incoming{Hash: o.Hash, Path: w.path, Size: w.size, Head: w.head, MediaType: o.Describe(w.head).Type})
}

// BucketTrash is Trash for a bucket, on which nodes may be running. It lists all the bucket's claims.
func BucketTrash(ctx context.Context, bucket *s3.Bucket, empty bool, visit func(TrashedBlob)) error {
	return cluster.VisitTrash(ctx, bucket, empty, func(r *blob.Record) {
		visit(TrashedBlob{Hash: r.Hash, Size: r.Files[0].Size, Type: r.MediaType, Since: time.Unix(0, r.Since)})
	})
}

// BucketStats is what a store knows of its bucket.
type BucketStats struct {
	// Down says why the bucket is unavailable, or is nil.
	Down error
	// Usage is what the blobs that this node knows of take in the bucket.
	Usage Usage
	// Trash is the uploads that a tightened limit has removed, which are not part of Usage.
	Trash Usage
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
		Down: s.options.Bucket.Err(), Usage: totals.All(), Trash: totals.Trash, Complete: totals.Complete, MaxBytes: s.options.MaxBucketBytes,
		Evictions: b.node.Evictions(), Requests: s.options.Bucket.Requests(),
	}
}
