package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/pause"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	// maxPutAttempts is how often a deposit starts over because of removals.
	maxPutAttempts = 8
	// A removal is waited for briefly, since else the object needs another name than the usual.
	removalPolls = 3
	removalPause = 200 * time.Millisecond
)

// putOp is a blob and claims on their way into the bucket.
type putOp struct {
	content s3.Content
	claims  []claimKey
	// overwrite sends the bytes even if the bucket seems to have them, which mends an object that has rotted.
	overwrite bool
	// outdated are claims to remove once the new ones stand.
	outdated []claimKey
	// sent says that the bytes were sent.
	sent bool
	// doneMarkers are the marks of writes that cannot arrive again.
	doneMarkers []marker
}

// Put returns once the blob and its claim are in the bucket, and that is within its limit.
func (n *Node) Put(ctx context.Context, in *blob.Incoming, bytes io.ReaderAt, overwrite bool) (info blob.Info, created bool, err error) {
	snap, err := n.snapshotForPut(ctx, in.Hash)
	if err != nil {
		return blob.Info{}, false, err
	}
	op, now := &putOp{overwrite: overwrite}, n.options.Now()
	held, updated, mediaType := snap.record(), snap.claimsRecord(), in.MediaType
	if held != nil && held.Expired(now, n.options.MaxAge) {
		held, updated.Claims, op.outdated = nil, nil, snap.claims
	}
	if held != nil {
		if err := n.adopt(ctx, snap, held, bytes); err != nil {
			return blob.Info{}, false, err
		}
		if updated = held; !in.MayChangeType(held) {
			mediaType = held.MediaType
		}
	}
	updated.DropClaims(func(c blob.StoredClaim) bool { return c.Expired(now) })
	updated.Stored = n.nextTimestamp(now, updated.Stored)
	made := newClaimKey(updated.AddClaim(*in.Claim), mediaType)
	op.claims, op.content = []claimKey{made}, s3.Content{From: bytes, Size: in.Size, SHA256: in.Hash, Type: made.mediaType}
	if snap, err = n.put(ctx, op, snap); err != nil {
		return blob.Info{}, false, err
	}
	return snap.record().Info(made.StoredClaim, n.options.MaxAge), held == nil, nil
}

// nextTimestamp is later than the blob's other claims, and than the newest blob unless that is far ahead. Else
// an upload on a node whose clock is behind could be the first to be evicted.
func (n *Node) nextTimestamp(now time.Time, after int64) int64 {
	_ = n.View(func(c index.Catalog) error { // the clock will do
		after = max(after, min(c.Newest(), now.Add(blob.MaxClockAhead).UnixNano()))
		return nil
	})
	for {
		last := n.lastTimestamp.Load()
		if next := max(now.UnixNano(), last+1); n.lastTimestamp.CompareAndSwap(last, next) {
			return max(next, after+1)
		}
	}
}

// snapshotForPut looks twice at what seems adopted, since an upload may have come between the two listings.
func (n *Node) snapshotForPut(ctx context.Context, h blob.Hash) (*snapshot, error) {
	snap, err := n.takeSnapshot(ctx, h)
	if err == nil && snap.isForeign() {
		return n.takeSnapshot(ctx, h)
	}
	return snap, err
}

// adopt writes down the anonymous claim of an adopted blob, so that the next uploader's delete leaves it.
func (n *Node) adopt(ctx context.Context, snap *snapshot, held *blob.Record, bytes io.ReaderAt) error {
	if !snap.isForeign() {
		return nil
	}
	held.MediaType = mediatype.OfFile(held.Files[0].Suffix.Extension(), disk.ReadHead(bytes))
	anonymous := newClaimKey(held.Claims[0], held.MediaType)
	snap.claims = append(snap.claims, anonymous)
	return n.bucket.Write(ctx, metadataDir(snap.hash)+anonymous.name(), nil)
}

// put writes the claims, then the object, and then looks. If that shows both and no removal
// of the object, whoever marks it later will see a claim. It returns that last sighting, once it is announced.
func (n *Node) put(ctx context.Context, op *putOp, snap *snapshot) (_ *snapshot, err error) {
	defer n.queueGCOnFailure(snap.hash, &err)
	ctx, cancel := context.WithTimeoutCause(ctx, garbageAge/2, fmt.Errorf("%w: the upload to it took too long", blob.ErrUnavailable))
	defer cancel()
	for attempt := range maxPutAttempts {
		if snap, err = n.tryPut(ctx, op, snap, attempt); err != nil {
			return nil, err
		}
		if _, there := snap.objectNameFor(op); !there || slices.ContainsFunc(op.claims, func(c claimKey) bool { return !snap.hasClaim(c) }) {
			continue
		}
		if op.sent && len(snap.objects) > 1 {
			if snap, err = n.dropDuplicates(ctx, snap); err != nil {
				return nil, err
			}
		}
		if snap.record() == nil {
			continue
		}
		for _, made := range op.doneMarkers {
			if err := n.deleteMarker(ctx, snap, made); err != nil {
				return nil, err
			}
		}
		return snap, n.announce(ctx, snap)
	}
	return nil, fmt.Errorf("%w: the blob was removed from it each time that it was stored", blob.ErrUnavailable)
}

func (n *Node) tryPut(ctx context.Context, op *putOp, snap *snapshot, attempt int) (_ *snapshot, err error) {
	var missing []claimKey
	for i := range op.claims {
		if c := &op.claims[i]; !snap.hasClaim(*c) {
			c.Made += int64(min(attempt, 1)) // a second remover may still have the old name in hand
			missing = append(missing, *c)
		}
	}
	err = ParallelEach(ctx, missing, func(ctx context.Context, c claimKey) error {
		return n.bucket.Write(ctx, metadataDir(snap.hash)+c.name(), nil)
	})
	for polls := 0; err == nil && snap.hasMarker(verbRemoving) && len(snap.liveObjects()) == 0 && polls < removalPolls; polls++ {
		if err = pause.For(ctx, n.options.RemovalPause); err == nil {
			snap, err = n.takeSnapshot(ctx, snap.hash)
		}
	}
	if err != nil {
		return nil, err
	}
	if name, there := snap.objectNameFor(op); !there || op.overwrite && !op.sent {
		if err := n.writeObject(ctx, op, name); err != nil {
			return nil, err
		}
	}
	if attempt == 0 {
		_, replaced := splitClaims(slices.Concat(snap.claims, slices.DeleteFunc(missing, snap.hasClaim)))
		if err := n.deleteClaims(ctx, snap.hash, slices.Concat(replaced, op.outdated)); err != nil {
			return nil, err
		}
	}
	return n.takeSnapshot(ctx, snap.hash)
}

// writeObject marks the object first, or one that arrives after its claim was deleted would pass for another program's.
func (n *Node) writeObject(ctx context.Context, op *putOp, name blob.Suffix) error {
	h, made := blob.Hash(op.content.SHA256), newMarker(verbWriting, name)
	if err := n.bucket.Write(ctx, metadataDir(h)+made.name(), nil); err != nil {
		return err
	}
	final, err := n.bucket.Upload(ctx, blob.Path(h, name), op.content)
	if errors.Is(err, s3.ErrMismatch) {
		return blob.ErrMismatch
	}
	if op.sent = err == nil; final {
		op.doneMarkers = append(op.doneMarkers, made)
	}
	return err
}

// objectNameFor returns the name for a deposit's bytes, and whether they seem to be there. The name
// is never marked for removal, and its expiry is not before that of the claims, so that it holds without Drupe too.
func (snap *snapshot) objectNameFor(op *putOp) (name blob.Suffix, there bool) {
	all := slices.DeleteFunc(slices.Concat(snap.claims, op.claims), func(c claimKey) bool { return slices.Contains(op.outdated, c) })
	needed := lastExpiryOf(op.claims) // whoever else needs a later one sees to that
	if live := snap.liveObjects(); len(live) > 0 && expiresNoEarlier(live[0].Suffix.Expiry(), needed) {
		return live[0].Suffix, live[0].Size == op.content.Size
	}
	expiry, extension := blob.LaterExpiry(lastExpiryOf(all), needed), mediatype.Extension(op.content.Type)
	if snap.isBeingRemoved(blob.NewSuffix(expiry, extension)) {
		extension += "-" + strings.ToLower(rand.Text()[:8])
	}
	return blob.NewSuffix(expiry, extension), false
}

func lastExpiryOf(claims []claimKey) int64 {
	return (&snapshot{claims: claims}).claimsRecord().LastExpiry()
}
