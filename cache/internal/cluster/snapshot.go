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

// snapshot is what the bucket held of one blob at one time.
type snapshot struct {
	hash    blob.Hash
	objects []blobObject
	claims  []claimKey
	markers []marker
	// lastClaimed is when a claim was last written, which can be long after the time in its name.
	lastClaimed time.Time

	began index.TimeRange
	// announced is set if it ended a change, and hearsay if that was another node's.
	announced, fromPeer bool
}

// takeSnapshot lists a blob's notes and then its objects. In that order an object with
// no mark was not on its way out when the notes were listed.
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

// add passes over what is not a name of ours.
func (snap *snapshot) add(entry s3.Object) {
	if h, name, ok := blob.ParsePath(entry.Key); ok && h == snap.hash {
		snap.objects = append(snap.objects, blobObject{blob.File{Suffix: name, Size: entry.Size}, entry.Modified})
	} else if h, name, ok := parseMetadataKey(entry.Key); ok && h == snap.hash {
		snap.addMetadata(name, entry.Modified)
	}
}

func (snap *snapshot) addMetadata(name string, modified time.Time) {
	if c, ok := parseClaimKey(name); ok {
		if snap.claims = append(snap.claims, c); modified.After(snap.lastClaimed) {
			snap.lastClaimed = modified
		}
	} else if m, ok := parseMarker(name, modified); ok {
		snap.markers = append(snap.markers, m)
	}
}

// isBeingRemoved is about removal alone.
func (snap *snapshot) isBeingRemoved(object blob.Suffix) bool {
	return slices.ContainsFunc(snap.markers, func(m marker) bool { return m.verb == verbRemoving && m.object == object })
}

func (snap *snapshot) hasMarker(verb string) bool {
	return slices.ContainsFunc(snap.markers, func(m marker) bool { return m.verb == verb })
}

// liveObjects returns the objects that are not marked for removal, the best first.
func (snap *snapshot) liveObjects() []blobObject {
	return bestFirst(slices.DeleteFunc(slices.Clone(snap.objects), func(o blobObject) bool { return snap.isBeingRemoved(o.Suffix) }))
}

func bestFirst(objects []blobObject) []blobObject {
	return slices.SortedFunc(slices.Values(objects), func(a, b blobObject) int {
		longer := cmp.Compare(cmp.Or(b.Suffix.Expiry(), blob.MaxExpiry+1), cmp.Or(a.Suffix.Expiry(), blob.MaxExpiry+1))
		return cmp.Or(longer, b.modified.Compare(a.modified), cmp.Compare(a.Suffix, b.Suffix))
	})
}

// isForeign is for a blob that another program wrote. Ours has a claim or a mark for as long as it can have an object.
func (snap *snapshot) isForeign() bool {
	return len(snap.claims) == 0 && len(snap.liveObjects()) > 0 && !snap.hasMarker(verbWriting)
}

// hasClaim reports whether a claim, or one that replaces it, is there.
func (snap *snapshot) hasClaim(c claimKey) bool {
	return slices.ContainsFunc(snap.claims, func(other claimKey) bool { return other == c || other.replaces(c) })
}

// splitClaims parts claims into those that count, oldest first, and those that an owner's latest replaces.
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

// claimsRecord returns a record of the claims alone.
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

// record returns the blob as clients see it, or nil. That of an adopted blob has no type.
func (snap *snapshot) record() *blob.Record {
	r, objects := snap.claimsRecord(), snap.liveObjects()
	if len(objects) == 0 && len(r.Claims) > 0 {
		objects = bestFirst(snap.objects) // whoever marked them will see the claim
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
	return r
}
