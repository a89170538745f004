package cache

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

// upload returns once the blob and its claim are in the bucket, and that is within its limit.
func (r *remote) upload(in *blob.Incoming, bytes io.ReaderAt, overwrite bool) (info Info, created bool, err error) {
	s, ctx := r.store, r.store.closing
	release, err := r.reserve(*in.Claim, in.Size, in.Hash)
	if err != nil {
		return Info{}, false, err
	}
	defer release()
	snap, err := r.snapshotForPut(ctx, in.Hash)
	if err != nil {
		return Info{}, false, err
	}
	d, now := &putOp{overwrite: overwrite}, s.options.Now()
	held, updated, mediaType := snap.record(), snap.claimsRecord(), in.MediaType
	if held != nil && held.Expired(now, s.options.MaxAge) {
		held, updated.Claims, d.outdated = nil, nil, snap.claims
	}
	if held != nil {
		if err := r.adopt(ctx, snap, held, bytes); err != nil {
			return Info{}, false, err
		}
		if updated = held; !in.MayChangeType(held) {
			mediaType = held.MediaType
		}
	}
	updated.DropClaims(func(c blob.StoredClaim) bool { return c.Expired(now) })
	updated.Stored = r.nextTimestamp(now, updated.Stored)
	made := newClaimKey(updated.AddClaim(*in.Claim), mediaType)
	d.claims, d.content = []claimKey{made}, s3.Content{From: bytes, Size: in.Size, SHA256: in.Hash, Type: made.mediaType}
	if snap, err = r.put(ctx, d, snap); err != nil {
		return Info{}, false, err
	}
	release()
	r.trimAndWait(ctx)
	return s.claimInfo(snap.record(), made.StoredClaim), held == nil, nil
}

// nextTimestamp is later than the blob's other claims, and than the newest blob unless that is far ahead. Else
// an upload on a node whose clock is behind could be the first to be evicted.
func (r *remote) nextTimestamp(now time.Time, after int64) int64 {
	_ = r.view(func(c index.Catalog) error { // the clock will do
		after = max(after, min(c.Newest(), now.Add(maxMtimeAhead).UnixNano()))
		return nil
	})
	for {
		last := r.lastTimestamp.Load()
		if next := max(now.UnixNano(), last+1); r.lastTimestamp.CompareAndSwap(last, next) {
			return max(next, after+1)
		}
	}
}

// snapshotForPut looks twice at what seems adopted, since an upload may have come between the two listings.
func (r *remote) snapshotForPut(ctx context.Context, h Hash) (*snapshot, error) {
	snap, err := r.takeSnapshot(ctx, h)
	if err == nil && snap.isForeign() {
		return r.takeSnapshot(ctx, h)
	}
	return snap, err
}

// adopt writes down the anonymous claim of an adopted blob, so that the next uploader's delete leaves it.
func (r *remote) adopt(ctx context.Context, snap *snapshot, held *blob.Record, bytes io.ReaderAt) error {
	if !snap.isForeign() {
		return nil
	}
	held.MediaType = mediatype.OfFile(held.Files[0].Suffix.Extension(), disk.ReadHead(bytes))
	anonymous := newClaimKey(held.Claims[0], held.MediaType)
	snap.claims = append(snap.claims, anonymous)
	return r.bucket.Write(ctx, metadataDir(snap.hash)+anonymous.name(), nil)
}

// put writes the claims, then the object, and then looks. If that shows both and no removal
// of the object, whoever marks it later will see a claim. It returns that last sighting, once it is announced.
func (r *remote) put(ctx context.Context, d *putOp, snap *snapshot) (_ *snapshot, err error) {
	defer r.queueGCOnFailure(snap.hash, &err)
	ctx, cancel := context.WithTimeoutCause(ctx, garbageAge/2, fmt.Errorf("%w: the upload to it took too long", ErrUnavailable))
	defer cancel()
	for attempt := range maxPutAttempts {
		if snap, err = r.tryPut(ctx, d, snap, attempt); err != nil {
			return nil, err
		}
		if _, there := snap.objectNameFor(d); !there || slices.ContainsFunc(d.claims, func(c claimKey) bool { return !snap.hasClaim(c) }) {
			continue
		}
		if d.sent && len(snap.objects) > 1 {
			if snap, err = r.dropDuplicates(ctx, snap); err != nil {
				return nil, err
			}
		}
		if snap.record() == nil {
			continue
		}
		for _, made := range d.doneMarkers {
			if err := r.deleteMarker(ctx, snap, made); err != nil {
				return nil, err
			}
		}
		return snap, r.announce(ctx, snap)
	}
	return nil, fmt.Errorf("%w: the blob was removed from it each time that it was stored", ErrUnavailable)
}

func (r *remote) tryPut(ctx context.Context, d *putOp, snap *snapshot, attempt int) (_ *snapshot, err error) {
	var missing []claimKey
	for i := range d.claims {
		if c := &d.claims[i]; !snap.hasClaim(*c) {
			c.Made += int64(min(attempt, 1)) // a second remover may still have the old name in hand
			missing = append(missing, *c)
		}
	}
	err = parallelEach(ctx, missing, func(ctx context.Context, c claimKey) error {
		return r.bucket.Write(ctx, metadataDir(snap.hash)+c.name(), nil)
	})
	for polls := 0; err == nil && snap.hasMarker(verbRemoving) && len(snap.liveObjects()) == 0 && polls < removalPolls; polls++ {
		if err = pause.For(ctx, r.store.options.removalPause); err == nil {
			snap, err = r.takeSnapshot(ctx, snap.hash)
		}
	}
	if err != nil {
		return nil, err
	}
	if name, there := snap.objectNameFor(d); !there || d.overwrite && !d.sent {
		if err := r.writeObject(ctx, d, name); err != nil {
			return nil, err
		}
	}
	if attempt == 0 {
		_, replaced := splitClaims(slices.Concat(snap.claims, slices.DeleteFunc(missing, snap.hasClaim)))
		if err := r.deleteClaims(ctx, snap.hash, slices.Concat(replaced, d.outdated)); err != nil {
			return nil, err
		}
	}
	return r.takeSnapshot(ctx, snap.hash)
}

// writeObject marks the object first, or one that arrives after its claim was deleted would pass for another program's.
func (r *remote) writeObject(ctx context.Context, d *putOp, name blob.Suffix) error {
	h, made := Hash(d.content.SHA256), newMarker(verbWriting, name)
	if err := r.bucket.Write(ctx, metadataDir(h)+made.name(), nil); err != nil {
		return err
	}
	final, err := r.bucket.Upload(ctx, blob.Path(h, name), d.content)
	if errors.Is(err, s3.ErrMismatch) {
		return ErrMismatch
	}
	if d.sent = err == nil; final {
		d.doneMarkers = append(d.doneMarkers, made)
	}
	return err
}

// objectNameFor returns the name for a deposit's bytes, and whether they seem to be there. The name
// is never marked for removal, and its expiry is not before that of the claims, so that it holds without Drupe too.
func (snap *snapshot) objectNameFor(d *putOp) (name blob.Suffix, there bool) {
	all := slices.DeleteFunc(slices.Concat(snap.claims, d.claims), func(c claimKey) bool { return slices.Contains(d.outdated, c) })
	needed := lastExpiryOf(d.claims) // whoever else needs a later one sees to that
	if live := snap.liveObjects(); len(live) > 0 && expiresNoEarlier(live[0].Suffix.Expiry(), needed) {
		return live[0].Suffix, live[0].Size == d.content.Size
	}
	expiry, extension := blob.LaterExpiry(lastExpiryOf(all), needed), mediatype.Extension(d.content.Type)
	if snap.isBeingRemoved(blob.NewSuffix(expiry, extension)) {
		extension += "-" + strings.ToLower(rand.Text()[:8])
	}
	return blob.NewSuffix(expiry, extension), false
}

func lastExpiryOf(claims []claimKey) int64 {
	return (&snapshot{claims: claims}).claimsRecord().LastExpiry()
}
