package upstream

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
)

// This file makes the store's bucket a source. The bucket has a pool of its own, and
// no size cap, since its blobs are ours.

// bucketBase is the base of the source that stands for the store's bucket.
const bucketBase = "s3://bucket"

// bucketSource returns the source that reads an object from the store's bucket.
func (f *Fetcher) bucketSource(object *cache.Object) source {
	// Skip the negative cache, since the bucket's 404 of a moment ago says nothing about now.
	return source{base: bucketBase, url: &url.URL{Scheme: "s3", Host: "bucket", Path: object.Hash.String()}, pool: f.bucket, skipNegativeCache: true, object: object}
}

// isOversized reports whether the source is an object in the bucket that is too large for
// the local store ever to hold.
func (s source) isOversized() bool { return s.object != nil && s.object.Oversized }

// limitFor returns the largest blob to take from a source, or 0 for no limit.
func (f *Fetcher) limitFor(from source) int64 {
	if from.object != nil {
		return 0
	}
	return f.options.MaxBytes
}

// requestBucket opens the requested range of the source's object in the bucket, and fills
// in resp as a 206 would. It returns errAbsent if the object is gone.
func requestBucket(ctx context.Context, req sourceRequest, resp *sourceResponse) error {
	object := req.from.object
	resp.url, resp.declaredType, resp.size, resp.position, resp.partial = req.from.url, object.Type, object.Size, req.start, true
	if req.end < 0 {
		req.end = object.Size
	}
	body, err := object.Open(ctx, req.start, req.end)
	if errors.Is(err, cache.ErrNotFound) {
		return errAbsent
	}
	if err != nil {
		return err
	}
	resp.body, resp.reader = body, bufio.NewReaderSize(body, 1)
	return nil
}

// describeObject returns the size and type of an object in the bucket. If no type is
// recorded, it reads the first bytes to detect one.
func describeObject(ctx context.Context, object *cache.Object) (cache.Info, error) {
	if object.Type != "" || object.Size == 0 {
		return object.Describe(nil), nil
	}
	body, err := object.Open(ctx, 0, min(object.Size, media.HeadSize))
	if err != nil {
		return cache.Info{}, err
	}
	defer body.Close()
	head, err := io.ReadAll(io.LimitReader(body, media.HeadSize))
	return object.Describe(head), err
}

// asBucketMiss turns a raceError into the error for a client whose blob the bucket was
// known to have. Unlike asMiss, it reports not found only if the bucket said so, and never
// after a failure. It returns any other error unchanged.
func asBucketMiss(err error) error {
	all, ok := errors.AsType[raceError](err)
	if !ok {
		return err
	}
	switch first := all.mostRelevant(); {
	case errors.Is(first, errAbsent):
		return cache.ErrNotFound
	case errors.Is(first, cache.ErrMismatch):
		return fmt.Errorf("%w: the object in the bucket does not hash to its name; uploading the blob again mends it", ErrSourceFailed)
	case errors.Is(first, cache.ErrUnavailable), errors.Is(first, ErrBusy):
		return first
	default:
		return fmt.Errorf("%w: %s", cache.ErrUnavailable, safeMessage(first))
	}
}
