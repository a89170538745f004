package cache

import (
	"context"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// clusterStore implements cluster.Store, so that Store itself need not export these methods.
type clusterStore struct{ store *Store }

func (c clusterStore) Index() *index.Index { return c.store.index.Load() }

func (c clusterStore) View(read func(index.Tables) error) error {
	return retryAfterRebuild(func() error { return c.store.view(read) })
}

func (c clusterStore) Update(apply func(cluster.Tx) error) error {
	return c.store.update(func(b *batch) error { return apply(clusterTx{b}) })
}

func (c clusterStore) Blocked(h Hash) bool { return c.store.Blocked(h) }

// LiftLocal lifts the folder's own block or ban, if it has one from before it used the bucket.
func (c clusterStore) LiftLocal(entry cluster.DenyEntry) (err error) {
	switch s := c.store; {
	case entry.IsBan && s.bans.Has(entry.ID):
		err = s.bans.Delete(entry.ID)
	case !entry.IsBan && s.blocks.Has(entry.ID):
		_, err = s.unblockLocal(entry.ID)
	}
	return err
}

// RoomBytes returns the size of the Rooms whose contents are stored.
func (c clusterStore) RoomBytes() int64 {
	_, committed := c.store.rooms.Totals()
	return committed.Bytes
}

func (c clusterStore) RecountRooms(ctx context.Context) error {
	if _, committed := c.store.rooms.Totals(); committed == (Usage{}) {
		return nil
	}
	_, err := c.store.rooms.Recount(ctx)
	return err
}

func (c clusterStore) CountRooms(ctx context.Context) (bool, error) {
	return c.store.rooms.Recount(ctx)
}

// CatalogComplete is called after each full scan of the bucket. It runs demoteUploads.
func (c clusterStore) CatalogComplete() error { return c.store.demoteUploads() }

// clusterTx implements cluster.Tx on a batch.
type clusterTx struct{ *batch }

func (tx clusterTx) Index() *index.Index { return tx.index }

func (tx clusterTx) MarkDirty(err error) { tx.markDirty(err) }

// CatalogChanged also takes the blob out of the tiers, whose loans carry its old type and expiry.
func (tx clusterTx) CatalogChanged(old, updated *blob.Record) error {
	tx.store.tombstones.Add(old, updated)
	if updated == nil {
		return tx.dropCopy(old.Hash)
	}
	tx.store.tiers.BeginChange(updated.Hash)
	return nil
}

func (tx clusterTx) DropCopy(h Hash) error { return tx.dropCopy(h) }
