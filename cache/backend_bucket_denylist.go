package cache

import (
	"errors"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
)

// The bucket backend's blocks and bans. New ones go to the bucket, and those that the folder
// had before it was given a bucket stay in force too.

func blockEntry(h Hash) cluster.DenyEntry { return cluster.DenyEntry{ID: h} }

func banEntry(owner Owner) cluster.DenyEntry { return cluster.DenyEntry{IsBan: true, ID: owner} }

// block records a block in the bucket, and in the folder too if that has the blob or a block on
// it. With discard the blob is deleted, and otherwise it is quarantined.
func (b *bucketBackend) block(h Hash, d Decision, discard bool) (Block, error) {
	quarantined, err := b.node.Block(b.store.closing, h, d, discard)
	if err != nil {
		return Block{}, err
	}
	block := Block{Hash: h, Decision: blob.NewStoredDecision(d).Decision()}
	if local, _ := b.local.lookUp(h); local != nil || b.local.isBlocked(h) { // from before the bucket
		block, err = b.local.block(h, d, discard)
	}
	block.Quarantined = block.Quarantined || quarantined
	return block, err
}

// unblock lifts a block in the bucket and in the folder, or returns ErrNotBarred if neither has
// one. restored reports whether the blob is held again.
func (b *bucketBackend) unblock(h Hash) (restored bool, err error) {
	switch err := b.node.Undeny(b.store.closing, blockEntry(h)); {
	case err == nil && !b.local.isBlocked(h):
		return b.store.Holds(h), nil
	case err != nil && !errors.Is(err, ErrNotBarred):
		return false, err
	}
	return b.local.unblock(h)
}

func (b *bucketBackend) ban(owner Owner, d Decision) error {
	return b.node.Deny(b.store.closing, banEntry(owner), cluster.DenyObject{StoredDecision: blob.NewStoredDecision(d)})
}

// unban lifts a ban in the bucket and in the folder, or returns ErrNotBarred if neither has one.
func (b *bucketBackend) unban(owner Owner) error {
	err := b.node.Undeny(b.store.closing, banEntry(owner))
	if (err == nil || errors.Is(err, ErrNotBarred)) && b.local.isBanned(owner) {
		return b.store.bans.Delete(owner)
	}
	return err
}

func (b *bucketBackend) isBlocked(h Hash) bool {
	return b.local.isBlocked(h) || b.node.Denies(blockEntry(h))
}

func (b *bucketBackend) isBanned(owner Owner) bool {
	return b.local.isBanned(owner) || b.node.Denies(banEntry(owner))
}

// listBlocks gives the bucket's decision for a hash that is blocked in both places.
func (b *bucketBackend) listBlocks() ([]Block, error) {
	inBucket, err := b.node.ListDenylist(b.store.closing, false)
	if err != nil {
		return nil, err
	}
	blocks, err := b.local.listBlocks()
	for i, local := range blocks {
		if object, inBoth := inBucket[local.Hash]; inBoth {
			blocks[i] = Block{local.Hash, object.Decision(), object.Quarantined || local.Quarantined}
			delete(inBucket, local.Hash)
		}
	}
	for h, object := range inBucket {
		blocks = append(blocks, Block{h, object.Decision(), object.Quarantined})
	}
	return blocks, err
}

// listBans gives the bucket's decision for a key that is banned in both places.
func (b *bucketBackend) listBans() ([]Ban, error) {
	inBucket, err := b.node.ListDenylist(b.store.closing, true)
	if err != nil {
		return nil, err
	}
	bans, err := b.local.listBans()
	bans = slices.DeleteFunc(bans, func(local Ban) bool { _, inBoth := inBucket[local.Owner]; return inBoth })
	for owner, object := range inBucket {
		bans = append(bans, Ban{owner, object.Decision()})
	}
	return bans, err
}
