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
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/pause"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	// maxPutAttempts bounds how often a put starts over because a delete got in its way.
	maxPutAttempts = 8
	// A put waits briefly for a delete of the same blob to end, in removalPolls pauses of
	// removalPause. Otherwise its object would need an unusual name.
	removalPolls = 3
	removalPause = 200 * time.Millisecond
)

// putOp is the state of one put of a blob and its claims into the bucket.
type putOp struct {
	content s3.Content
	claims  []claimKey
	// overwrite sends the bytes even if the bucket seems to have them, which repairs a damaged
	// object.
	overwrite bool
	// outdated are claims to delete once the new ones are written.
	outdated []claimKey
	// sent says that the bytes were sent.
	sent bool
	// doneMarkers are the markers of writes that are certainly over, and so can be deleted.
	doneMarkers []marker
}

// Put stores an upload and its claim in the bucket, and reports whether the blob is new
// there. It returns once both are stored and the change is in the journal. overwrite sends
// the bytes even if the bucket seems to have them. The caller checks quotas before, and
// calls TrimAndWait after.
func (n *Node) Put(ctx context.Context, in *blob.Incoming, bytes io.ReaderAt, overwrite bool) (info blob.Info, created bool, err error) {
	snap, err := n.snapshotForPut(ctx, in.Hash)
	if err != nil {
		return blob.Info{}, false, err
	}
	op, now := &putOp{overwrite: overwrite}, n.options.Now()
	held, updated, mediaType := snap.record(), snap.claimsRecord(), in.MediaType
	created = blob.Present(held) == nil || held.Expired(now, n.options.MaxAge)
	if created && held != nil { // a blob that could still come back keeps its owners
		if gone, err := n.isGone(ctx, held); err != nil {
			return blob.Info{}, false, err
		} else if gone {
			held, updated.Claims, op.outdated = nil, nil, snap.claims
		}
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
	for _, m := range snap.trashMarkers { // the claim that a marker was made for may be gone
		updated.Stored = max(updated.Stored, m.stored)
	}
	updated.Stored = n.nextTimestamp(now, updated.Stored)
	made := newClaimKey(updated.AddClaim(*in.Claim), mediaType)
	op.content = s3.Content{From: bytes, Size: in.Size, SHA256: in.Hash, Type: made.mediaType}
	if snap, err = n.putClaim(ctx, op, snap, &made, in.Claim.KeepLonger); err != nil {
		return blob.Info{}, false, err
	}
	return snap.record().Info(made.StoredClaim, n.options.MaxAge), created, nil
}

// nextTimestamp returns the time for a new claim, in Unix nanoseconds. It is later than
// after, and than every blob in the catalog that is not far in the future. Otherwise an upload
// on a node whose clock is behind could be the first to be evicted.
func (n *Node) nextTimestamp(now time.Time, after int64) int64 {
	_ = n.View(func(c index.Catalog) error { // after an error the clock alone decides
		if newest, ok := c.LastBefore(index.TableUploads, index.Position{Time: now.Add(blob.MaxClockAhead).UnixNano()}); ok {
			after = max(after, newest.Time)
		}
		return nil
	})
	return max(n.tick(now), after+1)
}

// tick returns now in Unix nanoseconds, or just after the last time that it returned if that is
// later. It does not believe a last time that is far in the future, since the clock was wrong then.
func (n *Node) tick(now time.Time) int64 {
	for {
		last, next := n.lastTimestamp.Load(), now.UnixNano()
		if last < now.Add(blob.MaxClockAhead).UnixNano() {
			next = max(next, last+1)
		}
		if n.lastTimestamp.CompareAndSwap(last, next) {
			return next
		}
	}
}

// snapshotForPut takes a snapshot of a blob before a put. If the blob seems to be another
// program's, it takes a second one, since an upload that came between a snapshot's two
// listings looks the same.
func (n *Node) snapshotForPut(ctx context.Context, h blob.Hash) (*snapshot, error) {
	snap, err := n.takeSnapshot(ctx, h)
	if err == nil && snap.isForeign() {
		return n.takeSnapshot(ctx, h)
	}
	return snap, err
}

// adopt writes an anonymous claim for a blob that another program put in the bucket, so
// that the next uploader's delete leaves the blob. It sets held's media type from bytes.
// For any other blob it does nothing.
func (n *Node) adopt(ctx context.Context, snap *snapshot, held *blob.Record, bytes io.ReaderAt) error {
	if !snap.isForeign() {
		return nil
	}
	held.MediaType = media.TypeOfFile(held.Files[0].Suffix.Extension(), disk.ReadHead(bytes))
	anonymous := newClaimKey(held.Claims[0], held.MediaType)
	snap.claims = append(snap.claims, anonymous)
	return n.bucket.Write(ctx, metadataDir(snap.hash)+anonymous.name(), nil)
}

// put writes claims and, if needed, the blob's object, announces the result, and returns
// the last snapshot.
//
// It writes the claims, then the object, and then takes a snapshot. If that shows both, and
// no marker for removing the object, any delete that marks it later will see a claim.
// Otherwise it starts over.
func (n *Node) put(ctx context.Context, op *putOp, snap *snapshot) (_ *snapshot, err error) {
	defer n.queueGCOnFailure(snap.hash, &err)
	ctx, cancel := context.WithTimeoutCause(ctx, GarbageAge/2, fmt.Errorf("%w: the upload to it took too long", blob.ErrUnavailable))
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
		if err := n.deleteTrashMarkers(ctx, snap, snap.voidTrashMarkers()); err != nil {
			return nil, err
		}
		return snap, n.announce(ctx, snap)
	}
	return nil, fmt.Errorf("%w: the blob was removed from it each time that it was stored", blob.ErrUnavailable)
}

// tryPut is one attempt of put. It writes the claims and the object that snap lacks, and
// returns a new snapshot. The first attempt also deletes the claims that the new ones
// replace.
func (n *Node) tryPut(ctx context.Context, op *putOp, snap *snapshot, attempt int) (_ *snapshot, err error) {
	var missing []claimKey
	for i := range op.claims {
		if c := &op.claims[i]; !snap.hasClaim(*c) {
			c.Made += int64(min(attempt, 1)) // a new name, since another delete may yet remove the old one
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

// writeObject uploads the blob's bytes under a name. It writes a "writing" marker first, or
// an object that arrived after its claim was deleted would pass for another program's.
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

// objectNameFor returns the name for a put's object, and whether the bytes seem to be there
// already. The name is never one that is marked for removal. Its expiry is not before that
// of the claims, so that a program which reads only the names keeps the blob long enough.
func (snap *snapshot) objectNameFor(op *putOp) (name blob.Suffix, there bool) {
	all := slices.DeleteFunc(slices.Concat(snap.claims, op.claims), func(c claimKey) bool { return slices.Contains(op.outdated, c) })
	needed := lastExpiryOf(op.claims) // an uploader who needs a later expiry writes that object
	if live := snap.liveObjects(); len(live) > 0 && expiresNoEarlier(live[0].Suffix.Expiry(), needed) {
		return live[0].Suffix, live[0].Size == op.content.Size
	}
	expiry, extension := blob.LaterExpiry(lastExpiryOf(all), needed), media.Extension(op.content.Type)
	if snap.isBeingRemoved(blob.NewSuffix(expiry, extension)) {
		extension += "-" + strings.ToLower(rand.Text()[:8])
	}
	return blob.NewSuffix(expiry, extension), false
}

// lastExpiryOf returns when the longest of the current claims expires, in Unix seconds, or
// 0 for never.
func lastExpiryOf(claims []claimKey) int64 {
	return (&snapshot{claims: claims}).claimsRecord().LastExpiry()
}
