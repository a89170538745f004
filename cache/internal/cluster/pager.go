package cluster

import (
	"context"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/s3"
)

// pager reads a listing one page at a time.
type pager struct {
	prefix, after string
	hashOf        func(key string) (blob.Hash, bool)

	page   []s3.Object
	listed time.Time
	done   bool
}

func hashOfObject(key string) (blob.Hash, bool) {
	h, _, ok := blob.ParsePath(key)
	return h, ok
}

func hashOfMetadata(key string) (blob.Hash, bool) {
	h, _, ok := parseMetadataKey(key)
	return h, ok
}

// peek passes over strays, and returns the blob that page[0] then belongs to, or nil at the end.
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

// drainInto moves the keys at the front that belong to a sighting's blob.
func (p *pager) drainInto(ctx context.Context, bucket *s3.Bucket, snap *snapshot) error {
	for ; ; p.page = p.page[1:] {
		if h, err := p.peek(ctx, bucket); err != nil || h == nil || *h != snap.hash {
			return err
		}
		snap.add(p.page[0])
	}
}
