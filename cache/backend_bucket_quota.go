package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/index"
)

// reservations counts the bytes that each owner with a quota has on their way to the bucket
// from this node. The catalog does not count those yet.
type reservations struct {
	mu    sync.Mutex // guards bytes, and is held for the check
	bytes map[Owner]int64
}

// reserve checks the limits, blocks, bans and quota for an upload, and holds its size
// against the owner's quota until release is called. It is the last check that this node
// makes. release may be called more than once.
func (b *bucketBackend) reserve(wanted Claim, size int64, h Hash) (release func(), err error) {
	if err := b.store.checkUploadFits(size); err != nil {
		return nil, err
	}
	if wanted.Quota == 0 {
		return func() {}, b.checkClaim(wanted, size, h)
	}
	all, owner := &b.reserved, wanted.Owner
	all.mu.Lock()
	defer all.mu.Unlock()
	if err := b.checkClaimWithReserved(wanted, size, h); err != nil {
		return nil, err
	}
	if all.bytes == nil {
		all.bytes = map[Owner]int64{}
	}
	all.bytes[owner] += size
	return sync.OnceFunc(func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		if all.bytes[owner] -= size; all.bytes[owner] == 0 {
			delete(all.bytes, owner)
		}
	}), nil
}

// checkClaimWithReserved is checkClaim with the owner's reserved bytes counted too. The
// caller holds b.reserved.mu.
func (b *bucketBackend) checkClaimWithReserved(wanted Claim, size int64, oneOf ...Hash) error {
	if err := b.checkClaim(wanted, size, oneOf...); err != nil || wanted.Quota == 0 {
		return err
	}
	if wanted.Quota = max(wanted.Quota-b.reserved.bytes[wanted.Owner], 1); b.checkClaim(wanted, size, oneOf...) != nil {
		return fmt.Errorf("%w beside its other uploads that are under way", ErrQuota)
	}
	return nil
}

// checkClaim returns an error if the owner is banned, the blob is blocked, the bucket is
// down, or the catalog shows that the claim would pass the owner's quota or evict a listed
// owner's upload. Unlisted uploads that pass together can evict only each other.
func (b *bucketBackend) checkClaim(wanted Claim, size int64, oneOf ...Hash) error {
	if err := cmp.Or(b.store.checkDenylist(&wanted, oneOf...), b.store.options.Bucket.Err()); err != nil || wanted.Quota == 0 && !b.store.mustSpareListed(wanted) {
		return err
	}
	return b.node.View(func(c index.Catalog) error { return b.store.checkQuota(c.Tables, wanted, size, oneOf...) })
}

// admitClaim calls checkClaim. If the quota or the bucket is full it has the bucket trimmed and
// checks again, so that a blob just deleted on another node, or a claim that has just expired,
// causes no refusal.
func (b *bucketBackend) admitClaim(wanted Claim, size int64, oneOf ...Hash) error {
	err := b.checkClaim(wanted, size, oneOf...)
	if !errors.Is(err, ErrNoSpace) && (!errors.Is(err, ErrQuota) || size > wanted.Quota) {
		return err
	}
	ctx, cancel := context.WithTimeout(b.store.closing, b.store.options.Bucket.Timeout())
	defer cancel()
	_ = b.node.TrimOnce(ctx)
	return b.checkClaim(wanted, size, oneOf...)
}

// reserveRoom checks bans and the quota for a Room and, if they allow it, calls take. It holds
// b.reserved.mu throughout, so no upload to this node can use up the quota in between.
func (b *bucketBackend) reserveRoom(wanted Claim, size int64, take func() error) error {
	// A Room is never evicted, so it must not be admitted by a catalog that lacks listed uploads.
	if b.store.mustSpareListed(wanted) && b.store.options.MaxBucketBytes > 0 {
		if err := b.node.CatchUp(b.store.closing); err != nil {
			return err
		}
	}
	b.reserved.mu.Lock()
	defer b.reserved.mu.Unlock()
	if err := b.checkClaimWithReserved(wanted, size); err != nil {
		return err
	}
	return take()
}
