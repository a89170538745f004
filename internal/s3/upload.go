package s3

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"
)

const (
	// leastPartSize is also the largest object that goes in one request.
	leastPartSize = 16 << 20
	maxParts      = 10000
	partsAtOnce   = 4
	// socketBuffers is how much of a body can leave for a store that reads nothing.
	socketBuffers = 8 << 20
	// stallTimeout is for a transfer that stands still while the store answers others.
	stallTimeout = time.Minute
	// joinTimeout is long, since some stores copy the parts to join them.
	joinTimeout = 15 * time.Minute
)

// Content is what to upload. It is read in place, so its size costs no memory.
type Content struct {
	From   io.ReaderAt
	Size   int64
	SHA256 [sha256.Size]byte
	Type   string
	// Sent, if set, is told of each part's bytes. It may be called concurrently.
	Sent func(bytes int64)
}

// Upload stores an object, unless its bytes turn out to have another hash. It is final as Delete is.
func (b *Bucket) Upload(ctx context.Context, key string, c Content) (final bool, err error) {
	if c.Size > leastPartSize {
		err = neverAbsent(b.uploadInParts(ctx, key, c))
		return err == nil, err // parts are joined only once
	}
	hasher := sha256.New()
	if _, err := io.Copy(hasher, io.NewSectionReader(c.From, 0, c.Size)); err != nil {
		return false, err
	}
	if [sha256.Size]byte(hasher.Sum(nil)) != c.SHA256 {
		return false, ErrMismatch
	}
	attempts := 0
	err = b.send(ctx, c, 0, c.Size, func(ctx context.Context, body io.Reader) error {
		attempts++
		return b.put(ctx, key, body, c.Size, c.SHA256[:], c.Type)
	})
	return err == nil && attempts == 1, err
}

// send is call for a request with a long body.
func (b *Bucket) send(ctx context.Context, c Content, start, size int64, request func(context.Context, io.Reader) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stall := time.AfterFunc(stallTimeout, func() { cancel(errSilent) })
	defer stall.Stop()
	err := b.call(ctx, func(ctx context.Context) error {
		return request(ctx, watchedBody{io.NewSectionReader(c.From, start, size), &b.health, stall})
	})
	if err == nil && c.Sent != nil {
		c.Sent(size)
	}
	return err
}

type watchedBody struct {
	*io.SectionReader
	health *health
	stall  *time.Timer
}

func (w watchedBody) Read(p []byte) (int, error) {
	w.stall.Reset(stallTimeout)
	if offset, _ := w.Seek(0, io.SeekCurrent); offset > socketBuffers {
		w.health.heard.Add(1)
	}
	return w.SectionReader.Read(p)
}

func (b *Bucket) uploadInParts(ctx context.Context, key string, c Content) error {
	var id string
	err := b.callBriefly(ctx, func(ctx context.Context) (err error) {
		id, err = b.client.NewMultipartUpload(ctx, b.options.Name, key, minio.PutObjectOptions{ContentType: c.Type})
		return err
	})
	if err != nil {
		return err
	}
	parts, err := b.sendParts(ctx, key, id, c)
	if err == nil {
		limited, cancel := context.WithTimeoutCause(ctx, joinTimeout, errSilent)
		defer cancel()
		err = b.call(limited, func(ctx context.Context) error {
			_, err := b.client.CompleteMultipartUpload(ctx, b.options.Name, key, id, parts, minio.PutObjectOptions{})
			return err
		})
	}
	if err != nil {
		_ = b.abort(context.WithoutCancel(ctx), key, id) // else AbortAbandoned will
	}
	return err
}

// sendParts hashes the whole beside each part, and so finds a file that has rotted before the object exists.
func (b *Bucket) sendParts(ctx context.Context, key, id string, c Content) ([]minio.CompletePart, error) {
	partSize := max(leastPartSize, (c.Size+maxParts-1)/maxParts)
	parts, whole := make([]minio.CompletePart, (c.Size+partSize-1)/partSize), sha256.New()
	sending, ctx := errgroup.WithContext(ctx)
	sending.SetLimit(partsAtOnce)
	for i := range parts {
		start, part := int64(i)*partSize, sha256.New()
		size := min(partSize, c.Size-start)
		if _, err := io.Copy(io.MultiWriter(whole, part), io.NewSectionReader(c.From, start, size)); err != nil {
			return nil, cmp.Or(sending.Wait(), err)
		}
		options := minio.PutObjectPartOptions{Sha256Hex: hex.EncodeToString(part.Sum(nil)), DisableContentSha256: true}
		sending.Go(func() error {
			return b.send(ctx, c, start, size, func(ctx context.Context, body io.Reader) error {
				stored, err := b.client.PutObjectPart(ctx, b.options.Name, key, id, i+1, body, size, options)
				parts[i] = minio.CompletePart{PartNumber: i + 1, ETag: stored.ETag}
				return err
			})
		})
		if ctx.Err() != nil {
			return nil, cmp.Or(sending.Wait(), context.Canceled)
		}
	}
	err := sending.Wait()
	if err == nil && [sha256.Size]byte(whole.Sum(nil)) != c.SHA256 {
		err = ErrMismatch
	}
	return parts, err
}

func (b *Bucket) abort(ctx context.Context, key, id string) error {
	return b.callBriefly(ctx, func(ctx context.Context) error {
		return unlessGone(b.client.AbortMultipartUpload(ctx, b.options.Name, key, id))
	})
}

func unlessGone(err error) error {
	if minio.ToErrorResponse(err).Code == minio.NoSuchUpload {
		return nil
	}
	return err
}

// AbortAbandoned drops the parts of those of our uploads that have had none added since a time.
func (b *Bucket) AbortAbandoned(ctx context.Context, since time.Time, isOurs func(key string) bool) error {
	for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
		afterKey, afterID := page.NextKeyMarker, page.NextUploadIDMarker
		err := b.callBriefly(ctx, func(ctx context.Context) (err error) {
			page, err = b.client.ListMultipartUploads(ctx, b.options.Name, "", afterKey, afterID, "", PageSize)
			return err
		})
		for _, upload := range page.Uploads {
			if err == nil && isOurs(upload.Key) && upload.Initiated.Before(since) {
				err = b.abortIfIdle(ctx, upload.Key, upload.UploadID, since)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *Bucket) abortIfIdle(ctx context.Context, key, id string, since time.Time) error {
	for page := (minio.ListObjectPartsResult{IsTruncated: true}); page.IsTruncated; {
		after := page.NextPartNumberMarker
		err := b.callBriefly(ctx, func(ctx context.Context) (err error) {
			page, err = b.client.ListObjectParts(ctx, b.options.Name, key, id, after, PageSize)
			return unlessGone(err)
		})
		if err != nil {
			return err
		}
		for _, part := range page.ObjectParts {
			if !part.LastModified.Before(since) {
				return nil
			}
		}
	}
	b.options.Log.Info().Str("key", key).Msg("dropping the parts of an abandoned upload from the bucket")
	return b.abort(ctx, key, id)
}
