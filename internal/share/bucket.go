package share

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

const (
	bucketRoot = ".drupe/"
	// stallTimeout is how long one read of a content may block while the S3 store still answers
	// other requests.
	stallTimeout = time.Minute
)

// bucketBackend keeps shares in the bucket that all nodes use. Conditional writes make its swaps
// atomic among the nodes.
type bucketBackend struct {
	bucket *s3.Bucket
	// checked is set once the S3 store is known to honour conditional writes.
	checked atomic.Bool
}

// prepare checks that the S3 store honours conditional writes, until that check has once succeeded.
func (b *bucketBackend) prepare(ctx context.Context) error {
	if b.checked.Load() {
		return nil
	}
	err := b.bucket.CheckSwap(ctx, bucketRoot+sharesFolder+"probe-")
	b.checked.CompareAndSwap(false, err == nil)
	return err
}

// list returns the objects in recordFolder or contentFolder.
func (b *bucketBackend) list(ctx context.Context, folder string) (items []listEntry, err error) {
	objects, err := b.bucket.ListAll(ctx, bucketRoot+folder)
	for _, object := range objects {
		items = append(items, listEntry{strings.TrimPrefix(object.Key, bucketRoot+folder), object.Size, object.Modified})
	}
	return items, err
}

// read returns a share's record and its ETag as the version, or ErrUnknown if there is no record.
func (b *bucketBackend) read(ctx context.Context, id shareformat.ID) ([]byte, string, error) {
	text, etag, err := b.bucket.ReadWithETag(ctx, bucketRoot+recordFolder+id.String(), maxRecordSize)
	if errors.Is(err, s3.ErrNotFound) {
		err = ErrUnknown
	}
	return text, etag, err
}

// swap writes a record if the stored one has the ETag version or, for "", if there is none.
// Otherwise it returns s3.ErrChanged.
func (b *bucketBackend) swap(ctx context.Context, id shareformat.ID, text []byte, version string) error {
	if err := b.prepare(ctx); err != nil {
		return err
	}
	return b.bucket.Swap(ctx, bucketRoot+recordFolder+id.String(), text, version)
}

func (b *bucketBackend) removeRecord(ctx context.Context, id shareformat.ID) error {
	_, err := b.bucket.Delete(ctx, bucketRoot+recordFolder+id.String())
	return err
}

func (b *bucketBackend) putContent(ctx context.Context, name string, written *cache.Writer) error {
	_, err := b.bucket.Upload(ctx, bucketRoot+contentFolder+name, s3.Content{From: written, Size: written.Size(), SHA256: written.Sum(), Type: media.UnknownType})
	return err
}

// openContent streams a content's bytes from start up to end, or returns errLost if it is absent.
// size is that of the whole content. A read that takes longer than stallTimeout fails.
func (b *bucketBackend) openContent(ctx context.Context, name string, start, end, size int64) (io.ReadCloser, error) {
	ctx, cancel := context.WithCancel(ctx)
	body, err := b.bucket.Stream(ctx, bucketRoot+contentFolder+name, start, end, size)
	if errors.Is(err, s3.ErrNotFound) {
		err = errLost
	}
	if err != nil {
		cancel()
		return nil, err
	}
	return stallTimeoutBody{body, cancel}, nil
}

func (b *bucketBackend) removeContent(ctx context.Context, name string) error {
	_, err := b.bucket.Delete(ctx, bucketRoot+contentFolder+name)
	return err
}

// stallTimeoutBody is the body of an S3 response that cancels its request if one Read blocks for
// stallTimeout.
type stallTimeoutBody struct {
	body   io.ReadCloser
	cancel context.CancelFunc
}

func (w stallTimeoutBody) Read(p []byte) (int, error) {
	defer time.AfterFunc(stallTimeout, w.cancel).Stop()
	return w.body.Read(p)
}

func (w stallTimeoutBody) Close() error {
	defer w.cancel()
	return w.body.Close()
}
