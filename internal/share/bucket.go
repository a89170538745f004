package share

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

const (
	bucketRoot = ".drupe/"
	// stallTimeout is for one read of a content while the store answers others.
	stallTimeout = time.Minute
)

// bucketShelf is shared by all nodes, and keeps their swaps apart by conditional writes.
type bucketShelf struct {
	bucket *s3.Bucket
	// checked is set once the store is known to honour conditions.
	checked atomic.Bool
}

func (b *bucketShelf) prepare(ctx context.Context) error {
	if b.checked.Load() {
		return nil
	}
	err := b.bucket.CheckSwap(ctx, bucketRoot+sharesFolder+"probe-")
	b.checked.CompareAndSwap(false, err == nil)
	return err
}

func (b *bucketShelf) list(ctx context.Context, folder string) (items []item, err error) {
	objects, err := b.bucket.ListAll(ctx, bucketRoot+folder)
	for _, object := range objects {
		items = append(items, item{strings.TrimPrefix(object.Key, bucketRoot+folder), object.Size, object.Modified})
	}
	return items, err
}

func (b *bucketShelf) read(ctx context.Context, id shareformat.ID) ([]byte, string, error) {
	text, etag, err := b.bucket.ReadTagged(ctx, bucketRoot+recordFolder+id.String(), maxRecordSize)
	if errors.Is(err, s3.ErrAbsent) {
		err = ErrUnknown
	}
	return text, etag, err
}

func (b *bucketShelf) swap(ctx context.Context, id shareformat.ID, text []byte, version string) error {
	if err := b.prepare(ctx); err != nil {
		return err
	}
	return b.bucket.Swap(ctx, bucketRoot+recordFolder+id.String(), text, version)
}

func (b *bucketShelf) removeRecord(ctx context.Context, id shareformat.ID) error {
	_, err := b.bucket.Delete(ctx, bucketRoot+recordFolder+id.String())
	return err
}

func (b *bucketShelf) putContent(ctx context.Context, name string, written *cache.Writer) error {
	_, err := b.bucket.Upload(ctx, bucketRoot+contentFolder+name, s3.Content{From: written, Size: written.Size(), SHA256: written.Sum(), Type: mediatype.Unknown})
	return err
}

func (b *bucketShelf) openContent(ctx context.Context, name string, start, end, size int64) (io.ReadCloser, error) {
	ctx, cancel := context.WithCancel(ctx)
	body, err := b.bucket.Stream(ctx, bucketRoot+contentFolder+name, start, end, size)
	if errors.Is(err, s3.ErrAbsent) {
		err = errLost
	}
	if err != nil {
		cancel()
		return nil, err
	}
	return watchedBody{body, cancel}, nil
}

func (b *bucketShelf) removeContent(ctx context.Context, name string) error {
	_, err := b.bucket.Delete(ctx, bucketRoot+contentFolder+name)
	return err
}

// watchedBody gives up on a store that stands still.
type watchedBody struct {
	body   io.ReadCloser
	cancel context.CancelFunc
}

func (w watchedBody) Read(p []byte) (int, error) {
	defer time.AfterFunc(stallTimeout, w.cancel).Stop()
	return w.body.Read(p)
}

func (w watchedBody) Close() error {
	defer w.cancel()
	return w.body.Close()
}
