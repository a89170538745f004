package cluster

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
)

// VisitTrash lists the claims of a whole bucket, and calls visit with each blob in its trash. If
// empty is set, it deletes the blob first. It leaves out blocked blobs, which are in quarantine. It
// needs no folder, and nodes may be running. The calls of visit never overlap.
func VisitTrash(ctx context.Context, bucket *s3.Bucket, empty bool, visit func(*blob.Record)) error {
	n := NewNode(noStore{}, Options{Bucket: bucket, Now: time.Now})
	var visiting sync.Mutex
	visitOne := func(ctx context.Context, h blob.Hash) error {
		trashed, err := n.findInTrash(ctx, h, empty)
		if err == nil && trashed != nil {
			visiting.Lock()
			defer visiting.Unlock()
			visit(trashed)
		}
		return err
	}
	for keys := (&pager{prefix: metadataPrefix, hashOf: hashOfMetadata}); ; {
		step, err := keys.nextInTrash(ctx, bucket)
		if err == nil && len(step) > 0 && empty {
			err = n.checkFormat(ctx)
		}
		if err != nil || len(step) == 0 {
			return err
		}
		if err := cmp.Or(parallelAll(ctx, step, visitOne), n.flush(context.WithoutCancel(ctx))); err != nil {
			return err
		}
	}
}

// nextInTrash returns the next victimsPerStep blobs that have a trash marker, or those that are left.
func (p *pager) nextInTrash(ctx context.Context, bucket *s3.Bucket) (marked []blob.Hash, err error) {
	for len(marked) < victimsPerStep {
		h, err := p.peek(ctx, bucket)
		if err != nil || h == nil {
			return marked, err
		}
		snap := &snapshot{hash: *h}
		if err := p.drainInto(ctx, bucket, snap); err != nil {
			return nil, err
		}
		if len(snap.trashMarkers) > 0 {
			marked = append(marked, snap.hash)
		}
	}
	return marked, nil
}

// findInTrash returns a blob's record if it is in the trash and not blocked, and otherwise nil. If
// remove is set, it deletes that blob, and queues the change for the journal.
func (n *Node) findInTrash(ctx context.Context, h blob.Hash, remove bool) (*blob.Record, error) {
	if blocked, err := n.isInBucket(ctx, DenyEntry{ID: h}); err != nil || blocked {
		return nil, err
	}
	snap, err := n.takeSnapshot(ctx, h)
	if err != nil {
		return nil, err
	}
	held := snap.record()
	if !isTrashed(held) {
		return nil, nil
	}
	if remove {
		if snap, err = n.deleteKeys(ctx, snap, snap.claims); err != nil {
			return nil, err
		}
		n.publish(snap.journalChange())
	}
	return held, nil
}

// noStore is the Store of a node that has no folder. All that needs a catalog fails.
type noStore struct{}

var errNoStore = errors.New("there is no folder to keep a catalog of the bucket in")

func (noStore) Index() *index.Index                      { return nil }
func (noStore) View(func(index.Tables) error) error      { return errNoStore }
func (noStore) Update(func(Tx) error) error              { return errNoStore }
func (noStore) Blocked(blob.Hash) bool                   { return false }
func (noStore) LiftLocal(DenyEntry) error                { return nil }
func (noStore) RoomBytes() int64                         { return 0 }
func (noStore) RecountRooms(context.Context) error       { return nil }
func (noStore) CountRooms(context.Context) (bool, error) { return false, nil }
func (noStore) CatalogComplete() error                   { return errNoStore }
