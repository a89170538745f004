package cache

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/internal/s3"
)

// snapshot is what the bucket held of one blob at one time.
type snapshot struct {
	hash    Hash
	objects []blobObject
	claims  []claimKey
	markers []marker
	// lastClaimed is when a claim was last written, which can be long after the time in its name.
	lastClaimed time.Time

	began timeRange
	// announced is set if it ended a change, and hearsay if that was another node's.
	announced, fromPeer bool
}

// timeRange holds a moment by the bucket's clock, in Unix nanoseconds.
type timeRange struct{ earliest, latest int64 }

// takeSnapshot lists a blob's notes and then its objects. In that order an object with
// no mark was not on its way out when the notes were listed.
func (r *remote) takeSnapshot(ctx context.Context, h Hash) (*snapshot, error) {
	now := r.bucket.Now().UnixNano()
	snap := &snapshot{hash: h, began: timeRange{now, now}}
	for _, prefix := range []string{metadataDir(h), blobPath(h, "")} {
		entries, err := r.bucket.ListAll(ctx, prefix)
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
	if h, name, ok := parseObjectKey(entry.Key); ok && h == snap.hash {
		snap.objects = append(snap.objects, blobObject{blobFile{name, entry.Size}, entry.Modified})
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
func (snap *snapshot) isBeingRemoved(object suffix) bool {
	return slices.ContainsFunc(snap.markers, func(m marker) bool { return m.verb == verbRemoving && m.object == object })
}

func (snap *snapshot) hasMarker(verb string) bool {
	return slices.ContainsFunc(snap.markers, func(m marker) bool { return m.verb == verb })
}

// liveObjects returns the objects that are not marked for removal, the best first.
func (snap *snapshot) liveObjects() []blobObject {
	return bestFirst(slices.DeleteFunc(slices.Clone(snap.objects), func(o blobObject) bool { return snap.isBeingRemoved(o.suffix) }))
}

func bestFirst(objects []blobObject) []blobObject {
	return slices.SortedFunc(slices.Values(objects), func(a, b blobObject) int {
		longer := cmp.Compare(cmp.Or(b.suffix.expiry(), maxExpiry+1), cmp.Or(a.suffix.expiry(), maxExpiry+1))
		return cmp.Or(longer, b.modified.Compare(a.modified), cmp.Compare(a.suffix, b.suffix))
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
	claims, latest := slices.SortedFunc(slices.Values(claims), compareClaimKeys), map[Owner]claimKey{}
	for _, c := range claims {
		latest[c.owner] = c
	}
	for _, c := range claims {
		if latest[c.owner].replaces(c) {
			replaced = append(replaced, c)
		} else {
			current = append(current, c)
		}
	}
	return current, replaced
}

// claimsRecord returns a record of the claims alone.
func (snap *snapshot) claimsRecord() *record {
	r := &record{hash: snap.hash}
	current, _ := splitClaims(snap.claims)
	for _, c := range current {
		if earlier, held := r.claimOf(c.owner); held { // only the anonymous claim can be there twice
			c.expiry = laterExpiry(c.expiry, earlier.expiry)
			r.dropClaims(func(other storedClaim) bool { return other.owner == c.owner })
		}
		r.claims, r.stored, r.mediaType, r.verified = append(r.claims, c.storedClaim), c.made, c.mediaType, true
	}
	return r
}

// record returns the blob as clients see it, or nil. That of an adopted blob has no type.
func (snap *snapshot) record() *record {
	r, objects := snap.claimsRecord(), snap.liveObjects()
	if len(objects) == 0 && len(r.claims) > 0 {
		objects = bestFirst(snap.objects) // whoever marked them will see the claim
	}
	if len(objects) == 0 || len(r.claims) == 0 && !snap.isForeign() {
		return nil
	}
	for _, o := range objects {
		r.files = append(r.files, o.blobFile)
	}
	if len(r.claims) == 0 {
		for _, o := range objects {
			r.stored = max(r.stored, o.modified.UnixNano())
		}
		r.claims = []storedClaim{{made: r.stored, expiry: objects[0].suffix.expiry()}}
	}
	return r
}
