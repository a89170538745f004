package upstream

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

// The store's bucket as a source. It has a lane of its own, and no size cap, since its blobs are ours.

const bucketBase = "s3://bucket"

func (f *Fetcher) bucketSource(object *cache.Object) source {
	// Afresh, since the bucket's 404 of a moment ago says nothing about now.
	return source{base: bucketBase, url: &url.URL{Scheme: "s3", Host: "bucket", Path: object.Hash.String()}, pool: f.bucket, skipNegativeCache: true, object: object}
}

// isOversized is for a blob of the bucket that the disk can never hold.
func (s source) isOversized() bool { return s.object != nil && s.object.Oversized }

// limitFor returns the largest blob to take from a source, or 0.
func (f *Fetcher) limitFor(from source) int64 {
	if from.object != nil {
		return 0
	}
	return f.options.MaxBytes
}

// obtainFromBucket is obtain for a source with an object.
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
	resp.body, resp.reader = body, bufio.NewReaderSize(body, mediatype.HeadSize)
	return nil
}

// describeObject reads the first bytes of a blob whose type nothing else tells.
func describeObject(ctx context.Context, object *cache.Object) (cache.Info, error) {
	if object.Type != "" || object.Size == 0 {
		return object.Describe(nil), nil
	}
	body, err := object.Open(ctx, 0, min(object.Size, mediatype.HeadSize))
	if err != nil {
		return cache.Info{}, err
	}
	defer body.Close()
	head, err := io.ReadAll(io.LimitReader(body, mediatype.HeadSize))
	return object.Describe(head), err
}

// asBucketMiss is asMiss for a blob that the bucket was known to have, and so never says that it is not found in doubt.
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
