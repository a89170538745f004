package cache

import (
	"slices"
	"time"
)

// Owner names an uploader. The zero Owner stands for all who are unknown.
type Owner [32]byte

// Claim is one uploader's hold on a blob. A blob lasts as long as its longest
// claim, within the store's limits.
type Claim struct {
	Owner Owner
	// Expires is zero for a claim with no end of its own.
	Expires time.Time
	// KeepLonger leaves the owner's earlier claim its expiry, if that is later.
	KeepLonger bool
	// Quota is how many bytes a known owner may have claims on, this one included.
	// It bounds their number too. 0 is no limit.
	Quota int64
}

// maxClaims bounds what strangers with fresh keys can add to one blob. Further
// uploaders share the anonymous claim.
const maxClaims = 1024

// record is what the index knows about a blob. Its methods never change the
// elements of its slices, so a copy of a record can stand for its former state.
type record struct {
	hash Hash
	// stored is in Unix nanoseconds, and is the blob's place in the queue.
	stored int64
	// verified is false until we have hashed a file that we did not write. The
	// media type is empty until then.
	verified  bool
	mediaType string
	// files starts with the one we serve. Almond can leave a blob under several names.
	files []blobFile
	// claims is empty for a cached copy.
	claims []claim
}

type blobFile struct {
	suffix suffix
	size   int64
}

type claim struct {
	owner Owner
	// made is in Unix nanoseconds, and is the blob's place in its owner's list.
	made int64
	// expiry is in Unix seconds, and 0 when there is none.
	expiry int64
}

func (c claim) expired(now time.Time) bool { return c.expiry != 0 && c.expiry <= now.Unix() }

// later returns the later of two expiries, where 0 is never.
func later(a, b int64) int64 {
	if a == 0 || b == 0 {
		return 0
	}
	return max(a, b)
}

func (r *record) path() string { return blobPath(r.hash, r.files[0].suffix) }

func (r *record) isCopy() bool { return len(r.claims) == 0 }

// expiry is when the longest claim ends, or 0.
func (r *record) expiry() int64 {
	if r.isCopy() {
		return 0
	}
	longest := r.claims[0].expiry
	for _, c := range r.claims[1:] {
		longest = later(longest, c.expiry)
	}
	return longest
}

// overallClaim speaks for the blob where no one uploader does.
func (r *record) overallClaim() claim { return claim{made: r.stored, expiry: r.expiry()} }

// nextExpiry is when the shortest claim ends, or 0.
func (r *record) nextExpiry() int64 {
	var shortest int64
	for _, c := range r.claims {
		if c.expiry != 0 && (shortest == 0 || c.expiry < shortest) {
			shortest = c.expiry
		}
	}
	return shortest
}

// end is when expiry or age will remove the blob, or zero.
func (r *record) end(maxAge time.Duration) time.Time {
	var end time.Time
	if expiry := r.expiry(); expiry != 0 {
		end = time.Unix(expiry, 0)
	}
	if aged := time.Unix(0, r.stored).Add(maxAge); maxAge > 0 && (end.IsZero() || aged.Before(end)) {
		end = aged
	}
	return end
}

func (r *record) ended(now time.Time, maxAge time.Duration) bool {
	end := r.end(maxAge)
	return !end.IsZero() && !now.Before(end)
}

func (r *record) claimOf(owner Owner) (claim, bool) {
	for _, c := range r.claims {
		if c.owner == owner {
			return c, true
		}
	}
	return claim{}, false
}

func (r *record) dropClaims(drop func(claim) bool) {
	r.claims = slices.DeleteFunc(slices.Clone(r.claims), drop)
}

// addClaim replaces the owner's earlier claim and returns the claim now held.
// The anonymous claim is shared, so it only ever grows longer.
func (r *record) addClaim(c claim) claim {
	if _, held := r.claimOf(c.owner); !held && len(r.claims) >= maxClaims {
		c.owner = Owner{}
	}
	if earlier, held := r.claimOf(c.owner); held && c.owner == (Owner{}) {
		c.expiry = later(c.expiry, earlier.expiry)
	}
	r.dropClaims(func(other claim) bool { return other.owner == c.owner })
	r.claims = append(r.claims, c)
	return c
}

// grant is addClaim for what a caller asked for.
func (r *record) grant(wanted Claim) claim {
	c := claim{owner: wanted.Owner, made: r.stored, expiry: expiryOf(wanted.Expires)}
	if earlier, held := r.claimOf(c.owner); held && wanted.KeepLonger {
		c.expiry = later(c.expiry, earlier.expiry)
	}
	return r.addClaim(c)
}

// claimedByOthers counts an anonymous claim as someone else's.
func (r *record) claimedByOthers(owner Owner) bool {
	return slices.ContainsFunc(r.claims, func(c claim) bool { return c.owner != owner || c.owner == Owner{} })
}

// summary is what the index knows about the store as a whole.
type summary struct {
	// complete is set once every file has been indexed. Until then the oldest
	// blob is unknown, and writes wait.
	complete        bool
	uploads, copies Usage
}

func (s *summary) total() Usage { return s.uploads.plus(s.copies) }

// add counts a record in (sign +1) or out (-1). It may be nil.
func (s *summary) add(r *record, sign int64) {
	if r == nil {
		return
	}
	class := &s.uploads
	if r.isCopy() {
		class = &s.copies
	}
	for _, f := range r.files {
		class.Bytes += sign * f.size
		class.Files += sign
	}
}
