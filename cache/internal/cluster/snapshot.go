package cluster

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
)

// snapshot is what a listing of the bucket showed of one blob: its objects, claims and
// markers.
type snapshot struct {
	hash         blob.Hash
	objects      []blobObject
	claims       []claimKey
	markers      []marker
	trashMarkers []trashMarker
	// lastClaimed is when a claim was last written, which can be long after the time in its name.
	lastClaimed time.Time

	// began is when the listing began. It orders the snapshots of one blob.
	began index.TimeRange
	// announced is set if the snapshot ended a change, and fromPeer if it came from another
	// node by the journal.
	announced, fromPeer bool
}

// takeSnapshot lists a blob's claims and markers, and then its objects. In that order, an
// object with no marker was not being deleted when the markers were listed.
func (n *Node) takeSnapshot(ctx context.Context, h blob.Hash) (*snapshot, error) {
	now := n.bucket.Now().UnixNano()
	snap := &snapshot{hash: h, began: index.TimeRange{Earliest: now, Latest: now}}
	for _, prefix := range []string{metadataDir(h), blob.Path(h, "")} {
		entries, err := n.bucket.ListAll(ctx, prefix)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			snap.add(entry)
		}
	}
	return snap, nil
}

// add adds a listed key to the snapshot, as an object, a claim or a marker. It ignores a
// key that is none of these, or is another blob's.
func (snap *snapshot) add(entry s3.Object) {
	if h, name, ok := blob.ParsePath(entry.Key); ok && h == snap.hash {
		snap.objects = append(snap.objects, blobObject{blob.File{Suffix: name, Size: entry.Size}, entry.Modified})
	} else if h, name, ok := parseMetadataKey(entry.Key); ok && h == snap.hash {
		snap.addMetadata(name, entry.Modified)
	}
}

// addMetadata adds the claim or marker with this name to the snapshot, and ignores any
// other name.
func (snap *snapshot) addMetadata(name string, modified time.Time) {
	if c, ok := parseClaimKey(name); ok {
		if snap.claims = append(snap.claims, c); modified.After(snap.lastClaimed) {
			snap.lastClaimed = modified
		}
	} else if m, ok := parseMarker(name, modified); ok {
		snap.markers = append(snap.markers, m)
	} else if m, ok := parseTrashMarker(name); ok {
		snap.trashMarkers = append(snap.trashMarkers, m)
	}
}

// isBeingRemoved reports whether an object has a "removing" marker.
func (snap *snapshot) isBeingRemoved(object blob.Suffix) bool {
	return slices.ContainsFunc(snap.markers, func(m marker) bool { return m.verb == verbRemoving && m.object == object })
}

// hasMarker reports whether any of the blob's objects has a marker with this verb.
func (snap *snapshot) hasMarker(verb string) bool {
	return slices.ContainsFunc(snap.markers, func(m marker) bool { return m.verb == verb })
}

// liveObjects returns the objects that are not marked for removal, sorted by bestFirst.
func (snap *snapshot) liveObjects() []blobObject {
	return bestFirst(slices.DeleteFunc(slices.Clone(snap.objects), func(o blobObject) bool { return snap.isBeingRemoved(o.Suffix) }))
}

// bestFirst returns a blob's objects with the one to serve first: that with the latest
// expiry, and among those the newest.
func bestFirst(objects []blobObject) []blobObject {
	return slices.SortedFunc(slices.Values(objects), func(a, b blobObject) int {
		longer := cmp.Compare(cmp.Or(b.Suffix.Expiry(), blob.MaxExpiry+1), cmp.Or(a.Suffix.Expiry(), blob.MaxExpiry+1))
		return cmp.Or(longer, b.modified.Compare(a.modified), cmp.Compare(a.Suffix, b.Suffix))
	})
}

// isForeign reports whether the blob is one that another program wrote, with an object but
// no claim or "writing" marker. A blob of Drupe's has a claim or a marker for as long as it
// can have an object.
func (snap *snapshot) isForeign() bool {
	return len(snap.claims) == 0 && len(snap.liveObjects()) > 0 && !snap.hasMarker(verbWriting)
}

// hasClaim reports whether the snapshot has a claim, or a later one that replaces it.
func (snap *snapshot) hasClaim(c claimKey) bool {
	return slices.ContainsFunc(snap.claims, func(other claimKey) bool { return other == c || other.replaces(c) })
}

// splitClaims divides claims into those that count, oldest first, and those that their
// owner's latest claim replaces.
func splitClaims(claims []claimKey) (current, replaced []claimKey) {
	claims, latest := slices.SortedFunc(slices.Values(claims), compareClaimKeys), map[blob.Owner]claimKey{}
	for _, c := range claims {
		latest[c.Owner] = c
	}
	for _, c := range claims {
		if latest[c.Owner].replaces(c) {
			replaced = append(replaced, c)
		} else {
			current = append(current, c)
		}
	}
	return current, replaced
}

// claimsRecord returns a record with the current claims and no files. The latest claim
// gives it its stored time and media type.
func (snap *snapshot) claimsRecord() *blob.Record {
	r := &blob.Record{Hash: snap.hash}
	current, _ := splitClaims(snap.claims)
	for _, c := range current {
		if earlier, held := r.ClaimOf(c.Owner); held { // only the anonymous claim can be there twice
			c.Expiry = blob.LaterExpiry(c.Expiry, earlier.Expiry)
			r.DropClaims(func(other blob.StoredClaim) bool { return other.Owner == c.Owner })
		}
		r.Claims, r.Stored, r.MediaType, r.Verified = append(r.Claims, c.StoredClaim), c.Made, c.mediaType, true
	}
	return r
}

// record returns the blob's record as the snapshot shows it, or nil if the blob has no
// object or nothing holds it. A blob that another program wrote gets an anonymous claim and
// no media type. The record may have expired, or be Trashed.
func (snap *snapshot) record() *blob.Record {
	r, objects := snap.claimsRecord(), snap.liveObjects()
	if len(objects) == 0 && len(r.Claims) > 0 {
		objects = bestFirst(snap.objects) // the delete that marked them will see the claim, and keep them
	}
	if len(objects) == 0 || len(r.Claims) == 0 && !snap.isForeign() {
		return nil
	}
	for _, o := range objects {
		r.Files = append(r.Files, o.File)
	}
	if len(r.Claims) == 0 {
		for _, o := range objects {
			r.Stored = max(r.Stored, o.modified.UnixNano())
		}
		r.Claims = []blob.StoredClaim{{Made: r.Stored, Expiry: objects[0].Suffix.Expiry()}}
	}
	for _, m := range snap.trashMarkers {
		if m.covers(r) {
			r.State, r.Since = blob.Trashed, max(r.Since, m.since)
		}
	}
	return r
}
