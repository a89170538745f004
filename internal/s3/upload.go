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
	// minPartSize is the smallest size of the parts of a multipart upload, other than the last. It
	// is also the largest object that goes in one request.
	minPartSize        = 16 << 20
	maxParts           = 10000
	maxConcurrentParts = 4
	// socketBuffers is how much of a body the sockets may take even if the store reads nothing.
	// Only bytes past it count as progress.
	socketBuffers = 8 << 20
	// stallTimeout is how long one transfer may stand still while the store answers other requests.
	stallTimeout = time.Minute
	// completeTimeout limits the request that completes a multipart upload. It is long, since some
	// stores copy the parts to join them.
	completeTimeout = 15 * time.Minute
)

// Content describes the bytes to upload. They are read from From as they are needed, so their size
// costs no memory.
type Content struct {
	From   io.ReaderAt
	Size   int64
	SHA256 [sha256.Size]byte
	Type   string
	// Sent, if set, is called with the size of each part once that is stored. It may be called
	// concurrently.
	Sent func(bytes int64)
}

// Upload stores an object, in parts if it is large. If the bytes do not have the hash c.SHA256, it
// stores nothing and returns ErrMismatch. final is true if Upload succeeded and no earlier attempt
// of it can still reach the store.
func (b *Bucket) Upload(ctx context.Context, key string, c Content) (final bool, err error) {
	if c.Size > minPartSize {
		err = absentAsFailure(b.uploadInParts(ctx, key, c))
		return err == nil, err // an upload can be completed only once, so no late attempt can land
	}
	hasher := sha256.New()
	if _, err := io.Copy(hasher, io.NewSectionReader(c.From, 0, c.Size)); err != nil {
		return false, err
	}
	if [sha256.Size]byte(hasher.Sum(nil)) != c.SHA256 {
		return false, ErrMismatch
	}
	attempts := 0
	err = b.callWithBody(ctx, c, 0, c.Size, func(ctx context.Context, body io.Reader) error {
		attempts++
		return b.put(ctx, key, body, c.Size, c.SHA256[:], c.Type)
	})
	return err == nil && attempts == 1, err
}

// callWithBody is call for a request with a long body, which is size bytes of c from start on. Each
// attempt gets a fresh reader. It gives up if the body is not read for stallTimeout.
func (b *Bucket) callWithBody(ctx context.Context, c Content, start, size int64, request func(context.Context, io.Reader) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stall := time.AfterFunc(stallTimeout, func() { cancel(errTimeout) })
	defer stall.Stop()
	err := b.call(ctx, func(ctx context.Context) error {
		return request(ctx, progressReader{io.NewSectionReader(c.From, start, size), &b.health, stall})
	})
	if err == nil && c.Sent != nil {
		c.Sent(size)
	}
	return err
}

// progressReader is the body of an upload. Each read restarts the stall timer and, past
// socketBuffers, counts as progress for the health monitor.
type progressReader struct {
	*io.SectionReader
	health *health
	stall  *time.Timer
}

func (w progressReader) Read(p []byte) (int, error) {
	w.stall.Reset(stallTimeout)
	if offset, _ := w.Seek(0, io.SeekCurrent); offset > socketBuffers {
		w.health.progress.Add(1)
	}
	return w.SectionReader.Read(p)
}

// uploadInParts stores an object by a multipart upload, which it aborts on failure.
func (b *Bucket) uploadInParts(ctx context.Context, key string, c Content) error {
	var id string
	err := b.callSmall(ctx, func(ctx context.Context) (err error) {
		id, err = b.client.NewMultipartUpload(ctx, b.options.Name, key, minio.PutObjectOptions{ContentType: c.Type})
		return err
	})
	if err != nil {
		return err
	}
	parts, err := b.sendParts(ctx, key, id, c)
	if err == nil {
		limited, cancel := context.WithTimeoutCause(ctx, completeTimeout, errTimeout)
		defer cancel()
		err = b.call(limited, func(ctx context.Context) error {
			_, err := b.client.CompleteMultipartUpload(ctx, b.options.Name, key, id, parts, minio.PutObjectOptions{})
			return err
		})
	}
	if err != nil {
		_ = b.abort(context.WithoutCancel(ctx), key, id) // if this fails, AbortAbandoned drops the parts later
	}
	return err
}

// sendParts uploads the parts, several at a time. It hashes the whole content along with each part,
// and so finds a damaged file, and returns ErrMismatch, before the object exists.
func (b *Bucket) sendParts(ctx context.Context, key, id string, c Content) ([]minio.CompletePart, error) {
	partSize := max(minPartSize, (c.Size+maxParts-1)/maxParts)
	parts, whole := make([]minio.CompletePart, (c.Size+partSize-1)/partSize), sha256.New()
	sending, ctx := errgroup.WithContext(ctx)
	sending.SetLimit(maxConcurrentParts)
	for i := range parts {
		start, part := int64(i)*partSize, sha256.New()
		size := min(partSize, c.Size-start)
		if _, err := io.Copy(io.MultiWriter(whole, part), io.NewSectionReader(c.From, start, size)); err != nil {
			return nil, cmp.Or(sending.Wait(), err)
		}
		options := minio.PutObjectPartOptions{Sha256Hex: hex.EncodeToString(part.Sum(nil)), DisableContentSha256: true}
		sending.Go(func() error {
			return b.callWithBody(ctx, c, start, size, func(ctx context.Context, body io.Reader) error {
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

// abort drops the parts of a multipart upload, and succeeds if the upload is gone already.
func (b *Bucket) abort(ctx context.Context, key, id string) error {
	return b.callSmall(ctx, func(ctx context.Context) error {
		return ignoreNoSuchUpload(b.client.AbortMultipartUpload(ctx, b.options.Name, key, id))
	})
}

func ignoreNoSuchUpload(err error) error {
	if minio.ToErrorResponse(err).Code == minio.NoSuchUpload {
		return nil
	}
	return err
}

// AbortAbandoned aborts the multipart uploads that began before since and have had no part added
// from then on. It leaves alone those for whose keys isOurs is false.
func (b *Bucket) AbortAbandoned(ctx context.Context, since time.Time, isOurs func(key string) bool) error {
	for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
		afterKey, afterID := page.NextKeyMarker, page.NextUploadIDMarker
		err := b.callSmall(ctx, func(ctx context.Context) (err error) {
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

// abortIfIdle aborts a multipart upload, unless a part was added to it at or after since.
func (b *Bucket) abortIfIdle(ctx context.Context, key, id string, since time.Time) error {
	for page := (minio.ListObjectPartsResult{IsTruncated: true}); page.IsTruncated; {
		after := page.NextPartNumberMarker
		err := b.callSmall(ctx, func(ctx context.Context) (err error) {
			page, err = b.client.ListObjectParts(ctx, b.options.Name, key, id, after, PageSize)
			return ignoreNoSuchUpload(err)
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
