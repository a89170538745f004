package cluster

import (
	"context"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/s3"
)

// pager reads a listing of the bucket one page at a time, for a full scan.
type pager struct {
	prefix, after string
	// hashOf returns the blob that a key belongs to, or false for a stray key.
	hashOf func(key string) (blob.Hash, bool)

	page []s3.Object
	// listed is when the request for the current page began, by the bucket's clock.
	listed time.Time
	// done is set once the listing's last page has been fetched.
	done bool
}

// hashOfObject returns the blob whose bytes are at a key, or false for any other key.
func hashOfObject(key string) (blob.Hash, bool) {
	h, _, ok := blob.ParsePath(key)
	return h, ok
}

// hashOfMetadata returns the blob that a claim's or marker's key belongs to, or false for
// any other key.
func hashOfMetadata(key string) (blob.Hash, bool) {
	h, _, ok := parseMetadataKey(key)
	return h, ok
}

// peek returns the blob that the next key belongs to, or nil at the end of the listing. It
// fetches pages as needed, and skips stray keys.
func (p *pager) peek(ctx context.Context, bucket *s3.Bucket) (_ *blob.Hash, err error) {
	for len(p.page) > 0 || !p.done {
		if len(p.page) == 0 {
			p.listed = bucket.Now()
			if p.page, err = bucket.List(ctx, p.prefix, p.after); err != nil {
				return nil, err
			}
			if p.done = len(p.page) < s3.PageSize; !p.done {
				p.after = p.page[s3.PageSize-1].Key
			}
		} else if h, ok := p.hashOf(p.page[0].Key); ok {
			return &h, nil
		} else {
			p.page = p.page[1:]
		}
	}
	return nil, nil
}

// drainInto moves the next keys into a snapshot for as long as they belong to its blob.
func (p *pager) drainInto(ctx context.Context, bucket *s3.Bucket, snap *snapshot) error {
	for ; ; p.page = p.page[1:] {
		if h, err := p.peek(ctx, bucket); err != nil || h == nil || *h != snap.hash {
			return err
		}
		snap.add(p.page[0])
	}
}
