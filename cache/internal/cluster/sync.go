package cluster

import (
	"context"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/s3"
)

// SyncOutcome says what SyncUpload found or did.
type SyncOutcome int

const (
	// SyncCopied means that the blob's bytes were sent.
	SyncCopied SyncOutcome = iota
	// SyncPresent means that the bucket had the bytes, and needed at most the claims.
	SyncPresent
	// SyncGone means that the blob was copied earlier and has since been removed from the
	// bucket on purpose or moved to its trash, so it was not copied again.
	SyncGone
)

// SyncUpload copies a local upload, with its claims, into the bucket, and records in the
// catalog that it did. synced says that an earlier run copied the upload. The bucket's claims
// then count in place of the local ones, and only bytes that the bucket has lost are sent.
func (n *Node) SyncUpload(ctx context.Context, local *blob.Record, content s3.Content, synced bool) (SyncOutcome, error) {
	now := n.options.Now()
	snap, err := n.snapshotForPut(ctx, local.Hash)
	if err != nil {
		return 0, err
	}
	op, held := &putOp{content: content}, snap.record()
	switch {
	case synced && held == nil && len(snap.claims) == 0, synced && isTrashed(held):
		return SyncGone, nil
	case synced && held != nil && held.Files[0].Size == content.Size:
		return SyncPresent, nil
	case held != nil && !held.Expired(now, 0):
		if err := n.adopt(ctx, snap, held, content.From); err != nil {
			return 0, err
		}
	}
	if synced || held == nil {
		// Claims whose object is lost get new names, since a node may be deleting the old ones.
		op.claims, _ = splitClaims(snap.claims)
		for i := range op.claims {
			op.claims[i].Made++
		}
	}
	for _, c := range local.Claims {
		if !synced && !c.Expired(now) {
			op.claims = append(op.claims, newClaimKey(c, content.Type))
		}
	}
	op.claims, _ = splitClaims(op.claims)
	if err := n.recordSync(ctx); err != nil {
		return 0, err
	}
	// The local claims keep their times, so unlike an upload's they may not make a trash marker void.
	if err := n.deleteTrashMarkers(ctx, snap, snap.trashMarkers); err != nil {
		return 0, err
	}
	if _, err := n.put(ctx, op, snap); err != nil {
		return 0, err
	}
	err = n.store.Update(func(tx Tx) error {
		tx.MarkDirty(tx.Catalog().SetSynced(local))
		return nil
	})
	if op.sent {
		return SyncCopied, err
	}
	return SyncPresent, err
}

// SyncDenyEntry copies a local block or ban into the bucket, and reports whether it had to. It
// skips one that the bucket is known to have had, since an admin may have lifted it there.
func (n *Node) SyncDenyEntry(ctx context.Context, entry DenyEntry, d blob.Decision) (copied bool, err error) {
	if n.Denies(entry) {
		return false, nil
	}
	switch held, err := n.isInBucket(ctx, entry); {
	case err != nil:
		return false, err
	case held:
		return false, n.recheckDenyEntries(ctx, entry)
	}
	err = n.Deny(ctx, entry, DenyObject{StoredDecision: blob.NewStoredDecision(d)})
	return err == nil, err
}
