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
func (r *remote) reserve(wanted Claim, size int64, h Hash) (release func(), err error) {
	if err := r.store.checkRoom(size); err != nil {
		return nil, err
	}
	if wanted.Quota == 0 {
		return func() {}, r.admitClaim(wanted, size, h)
	}
	all, owner := &r.reserved, wanted.Owner
	all.mu.Lock()
	defer all.mu.Unlock()
	if err := r.admitWithReserved(wanted, size, h); err != nil {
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

// admitWithReserved is called with the reservations' lock.
func (r *remote) admitWithReserved(wanted Claim, size int64, oneOf ...Hash) error {
	if err := r.admitClaim(wanted, size, oneOf...); err != nil || wanted.Quota == 0 {
		return err
	}
	if wanted.Quota = max(wanted.Quota-r.reserved.bytes[wanted.Owner], 1); r.admitClaim(wanted, size, oneOf...) != nil {
		return fmt.Errorf("%w beside its other uploads that are under way", ErrQuota)
	}
	return nil
}

func (r *remote) admitClaim(wanted Claim, size int64, oneOf ...Hash) error {
	if err := cmp.Or(r.store.checkDenylist(&wanted, oneOf...), r.bucket.Err()); err != nil || wanted.Quota == 0 {
		return err
	}
	return r.view(func(c index.Catalog) error { return r.store.checkQuota(c.Tables, wanted, size, oneOf...) })
}

// admitClaimWithRefresh does not refuse for a blob that was just deleted on another node, or a claim that has just ended.
func (r *remote) admitClaimWithRefresh(wanted Claim, size int64, oneOf ...Hash) error {
	err := r.admitClaim(wanted, size, oneOf...)
	if !errors.Is(err, ErrQuota) || size > wanted.Quota {
		return err
	}
	ctx, cancel := context.WithTimeout(r.store.closing, r.bucket.Patience())
	defer cancel()
	_ = r.trimWorker.trigger().wait(ctx)
	return r.admitClaim(wanted, size, oneOf...)
}
