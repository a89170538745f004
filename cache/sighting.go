package cache

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/internal/s3"
)

// sighting is what the bucket held of one blob at one time.
type sighting struct {
	hash    Hash
	objects []blobObject
	claims  []claimKey
	marks   []objectMark
	// lastClaimed is when a claim was last written, which can be long after the time in its name.
	lastClaimed time.Time

	began period
	// announced is set if it ended a change, and hearsay if that was another node's.
	announced, hearsay bool
}

// period holds a moment by the bucket's clock, in Unix nanoseconds.
type period struct{ earliest, latest int64 }

// look lists a blob's notes and then its objects. In that order an object with
// no mark was not on its way out when the notes were listed.
func (r *remote) look(ctx context.Context, h Hash) (*sighting, error) {
	now := r.bucket.Now().UnixNano()
	v := &sighting{hash: h, began: period{now, now}}
	for _, prefix := range []string{notesOf(h), blobPath(h, "")} {
		entries, err := r.bucket.ListAll(ctx, prefix)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			v.add(entry)
		}
	}
	return v, nil
}

// add passes over what is not a name of ours.
func (v *sighting) add(entry s3.Object) {
	if h, name, ok := parseObjectKey(entry.Key); ok && h == v.hash {
		v.objects = append(v.objects, blobObject{blobFile{name, entry.Size}, entry.Modified})
	} else if h, name, ok := parseNoteKey(entry.Key); ok && h == v.hash {
		v.addNote(name, entry.Modified)
	}
}

func (v *sighting) addNote(name string, modified time.Time) {
	if c, ok := parseClaimKey(name); ok {
		if v.claims = append(v.claims, c); modified.After(v.lastClaimed) {
			v.lastClaimed = modified
		}
	} else if m, ok := parseMark(name, modified); ok {
		v.marks = append(v.marks, m)
	}
}

// isMarked is about removal alone.
func (v *sighting) isMarked(object suffix) bool {
	return slices.ContainsFunc(v.marks, func(m objectMark) bool { return m.verb == verbRemoving && m.object == object })
}

func (v *sighting) hasMark(verb string) bool {
	return slices.ContainsFunc(v.marks, func(m objectMark) bool { return m.verb == verb })
}

// standing returns the objects that are not marked for removal, the best first.
func (v *sighting) standing() []blobObject {
	return bestFirst(slices.DeleteFunc(slices.Clone(v.objects), func(o blobObject) bool { return v.isMarked(o.suffix) }))
}

func bestFirst(objects []blobObject) []blobObject {
	return slices.SortedFunc(slices.Values(objects), func(a, b blobObject) int {
		longer := cmp.Compare(cmp.Or(b.suffix.expiry(), maxExpiry+1), cmp.Or(a.suffix.expiry(), maxExpiry+1))
		return cmp.Or(longer, b.modified.Compare(a.modified), cmp.Compare(a.suffix, b.suffix))
	})
}

// isAdopted is for a blob that another program wrote. Ours has a claim or a mark for as long as it can have an object.
func (v *sighting) isAdopted() bool {
	return len(v.claims) == 0 && len(v.standing()) > 0 && !v.hasMark(verbWriting)
}

// stands reports whether a claim, or one that replaces it, is there.
func (v *sighting) stands(c claimKey) bool {
	return slices.ContainsFunc(v.claims, func(other claimKey) bool { return other == c || other.replaces(c) })
}

// sortOut parts claims into those that count, oldest first, and those that an owner's latest replaces.
func sortOut(claims []claimKey) (current, replaced []claimKey) {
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

// claimed returns a record of the claims alone.
func (v *sighting) claimed() *record {
	r := &record{hash: v.hash}
	current, _ := sortOut(v.claims)
	for _, c := range current {
		if earlier, held := r.claimOf(c.owner); held { // only the anonymous claim can be there twice
			c.expiry = later(c.expiry, earlier.expiry)
			r.dropClaims(func(other claim) bool { return other.owner == c.owner })
		}
		r.claims, r.stored, r.mediaType, r.verified = append(r.claims, c.claim), c.made, c.mediaType, true
	}
	return r
}

// record returns the blob as clients see it, or nil. That of an adopted blob has no type.
func (v *sighting) record() *record {
	r, objects := v.claimed(), v.standing()
	if len(objects) == 0 && len(r.claims) > 0 {
		objects = bestFirst(v.objects) // whoever marked them will see the claim
	}
	if len(objects) == 0 || len(r.claims) == 0 && !v.isAdopted() {
		return nil
	}
	for _, o := range objects {
		r.files = append(r.files, o.blobFile)
	}
	if len(r.claims) == 0 {
		for _, o := range objects {
			r.stored = max(r.stored, o.modified.UnixNano())
		}
		r.claims = []claim{{made: r.stored, expiry: objects[0].suffix.expiry()}}
	}
	return r
}
