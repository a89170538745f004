package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/index"
)

// reservations are the bytes that each owner with a quota has on their way to the bucket.
type reservations struct {
	mu    sync.Mutex // guards bytes, and is held for the check
	bytes map[Owner]int64
}

// reserve is AdmitClaim with this node's last word. release may be called more than once.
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

// checkClaimWithReserved is called with the reservations' lock.
func (b *bucketBackend) checkClaimWithReserved(wanted Claim, size int64, oneOf ...Hash) error {
	if err := b.checkClaim(wanted, size, oneOf...); err != nil || wanted.Quota == 0 {
		return err
	}
	if wanted.Quota = max(wanted.Quota-b.reserved.bytes[wanted.Owner], 1); b.checkClaim(wanted, size, oneOf...) != nil {
		return fmt.Errorf("%w beside its other uploads that are under way", ErrQuota)
	}
	return nil
}

func (b *bucketBackend) checkClaim(wanted Claim, size int64, oneOf ...Hash) error {
	if err := cmp.Or(b.store.checkDenylist(&wanted, oneOf...), b.store.options.Bucket.Err()); err != nil || wanted.Quota == 0 {
		return err
	}
	return b.node.View(func(c index.Catalog) error { return b.store.checkQuota(c.Tables, wanted, size, oneOf...) })
}

// admitClaim does not refuse for a blob that was just deleted on another node, or a claim that has just ended.
func (b *bucketBackend) admitClaim(wanted Claim, size int64, oneOf ...Hash) error {
	err := b.checkClaim(wanted, size, oneOf...)
	if !errors.Is(err, ErrQuota) || size > wanted.Quota {
		return err
	}
	ctx, cancel := context.WithTimeout(b.store.closing, b.store.options.Bucket.Patience())
	defer cancel()
	_ = b.node.TrimWorker.Trigger().Wait(ctx)
	return b.checkClaim(wanted, size, oneOf...)
}

func (b *bucketBackend) reserveRoom(wanted Claim, size int64, take func() error) error {
	b.reserved.mu.Lock()
	defer b.reserved.mu.Unlock()
	if err := b.checkClaimWithReserved(wanted, size); err != nil {
		return err
	}
	return take()
}
