package s3

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// PageSize is the most keys that a store lists in one response.
const PageSize = 1000

// Object is an entry of a listing.
type Object struct {
	Key      string
	Size     int64
	Modified time.Time
	ETag     string
}

// List returns, in order, up to PageSize objects whose keys start with prefix and sort after the
// key after. More may follow a full page.
func (b *Bucket) List(ctx context.Context, prefix, after string) (page []Object, err error) {
	err = b.callSmall(ctx, func(ctx context.Context) error {
		page = nil
		options := minio.ListObjectsOptions{Prefix: prefix, StartAfter: after, Recursive: true, MaxKeys: PageSize, FetchOwner: new(false)}
		for entry := range b.client.ListObjectsIter(ctx, b.options.Name, options) {
			if entry.Err != nil {
				return entry.Err
			}
			if page = append(page, Object{entry.Key, entry.Size, entry.LastModified, entry.ETag}); len(page) == PageSize {
				return nil
			}
		}
		return ctx.Err() // the library ends a cancelled listing as if it were whole
	})
	return page, absentAsFailure(err)
}

// ListAll returns every object whose key starts with prefix. It is for a prefix with few enough
// keys to hold in memory.
func (b *Bucket) ListAll(ctx context.Context, prefix string) (all []Object, err error) {
	for after := ""; ; after = all[len(all)-1].Key {
		page, err := b.List(ctx, prefix, after)
		if all = append(all, page...); err != nil || len(page) < PageSize {
			return all, err
		}
	}
}

// Read returns up to limit bytes of a small object, or ErrNotFound.
func (b *Bucket) Read(ctx context.Context, key string, limit int64) ([]byte, error) {
	data, _, err := b.ReadWithETag(ctx, key, limit)
	return data, err
}

// ReadWithETag is Read that also returns the object's ETag, for a Swap.
func (b *Bucket) ReadWithETag(ctx context.Context, key string, limit int64) (data []byte, etag string, err error) {
	err = b.callSmall(ctx, func(ctx context.Context) error {
		body, info, _, err := b.client.GetObject(ctx, b.options.Name, key, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		etag = info.ETag
		data, err = io.ReadAll(io.LimitReader(body, limit))
		return err
	})
	return data, etag, err
}

// Write stores a small object.
func (b *Bucket) Write(ctx context.Context, key string, data []byte) error {
	sum := sha256.Sum256(data)
	return b.callSmall(ctx, func(ctx context.Context) error {
		return b.put(ctx, key, bytes.NewReader(data), int64(len(data)), sum[:], "")
	})
}

// put sends one PUT request. It signs the body's SHA-256, so that the store refuses bytes that were
// damaged on the way.
func (b *Bucket) put(ctx context.Context, key string, body io.Reader, size int64, sum []byte, mediaType string) error {
	options := minio.PutObjectOptions{ContentType: mediaType, DisableContentSha256: true} // this turns off the library's own, chunked signing
	_, err := b.client.PutObject(ctx, b.options.Name, key, body, size, "", hex.EncodeToString(sum), options)
	return absentAsFailure(classify(err))
}

// Delete removes an object, and succeeds if there is none. final is true only if the first attempt
// succeeded. Otherwise an earlier attempt may yet reach the store, and delete an object that has
// been written since.
func (b *Bucket) Delete(ctx context.Context, key string) (final bool, err error) {
	attempts := 0
	err = b.callSmall(ctx, func(ctx context.Context) error {
		attempts++
		return b.client.RemoveObject(ctx, b.options.Name, key, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return err == nil && attempts == 1, err
}

// DeletePage removes up to PageSize objects with one request.
func (b *Bucket) DeletePage(ctx context.Context, page []Object) error {
	ctx, cancel := context.WithTimeoutCause(ctx, stallTimeout, errTimeout)
	defer cancel()
	return b.call(ctx, func(ctx context.Context) error {
		results, err := b.client.RemoveObjectsWithIter(ctx, b.options.Name, func(yield func(minio.ObjectInfo) bool) {
			for _, object := range page {
				if !yield(minio.ObjectInfo{Key: object.Key}) {
					return
				}
			}
		}, minio.RemoveObjectsOptions{})
		if err != nil {
			return err
		}
		for result := range results {
			if result.Err != nil && !errors.Is(classify(result.Err), ErrNotFound) {
				return result.Err
			}
		}
		return ctx.Err()
	})
}

// Stream returns a reader of an object's bytes from start up to end. size is that of the whole
// object. Reading fails if the bucket is found down, but has no timeout of its own, so the caller
// must watch for a stall. The caller must close the reader.
func (b *Bucket) Stream(ctx context.Context, key string, start, end, size int64) (io.ReadCloser, error) {
	var options minio.GetObjectOptions
	wanted := ""
	if start > 0 || end < size {
		wanted = fmt.Sprintf("%d-%d", start, end-1)
		options.Set("Range", "bytes="+wanted)
	}
	ctx, release := b.whileUp(ctx)
	ctx, cancel := context.WithCancelCause(ctx)
	s := &stream{bucket: b, ctx: ctx, release: release}
	timer := time.AfterFunc(b.options.Timeout, func() { cancel(errTimeout) })
	defer timer.Stop()
	err := b.call(ctx, func(context.Context) (err error) {
		var header http.Header
		// With the outer context, since the body outlives this call.
		if s.body, _, header, err = b.client.GetObject(ctx, b.options.Name, key, options); err != nil {
			return err
		}
		if wanted != "" && !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", start)) {
			_ = s.body.Close()
			return &Failure{Fault: Refused, Detail: "it did not send the range " + wanted + " of " + key, reason: "it sent another range"}
		}
		return nil
	})
	if err != nil {
		release()
		return nil, err
	}
	return s, nil
}

// stream is the body of an object that is being read. It reports its progress to the health
// monitor, and classifies its errors.
type stream struct {
	bucket  *Bucket
	ctx     context.Context
	body    io.ReadCloser
	release func()
}

func (s *stream) Read(p []byte) (int, error) {
	s.bucket.health.inFlight.Add(1)
	n, err := s.body.Read(p)
	if s.bucket.health.inFlight.Add(-1); n > 0 {
		s.bucket.health.progress.Add(1)
	}
	switch {
	case err == nil, errors.Is(err, io.EOF):
		return n, err
	case s.ctx.Err() != nil:
		err = context.Cause(s.ctx)
	}
	return n, classify(err)
}

func (s *stream) Close() error {
	defer s.release()
	return s.body.Close()
}
