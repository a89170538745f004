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
	claims []storedClaim
}

type blobFile struct {
	suffix suffix
	size   int64
}

type storedClaim struct {
	owner Owner
	// made is in Unix nanoseconds, and is the blob's place in its owner's list.
	made int64
	// expiry is in Unix seconds, and 0 when there is none.
	expiry int64
}

func (c storedClaim) expired(now time.Time) bool { return c.expiry != 0 && c.expiry <= now.Unix() }

// laterExpiry returns the later of two expiries, where 0 is never.
func laterExpiry(a, b int64) int64 {
	if a == 0 || b == 0 {
		return 0
	}
	return max(a, b)
}

func (r *record) path() string { return blobPath(r.hash, r.files[0].suffix) }

func (r *record) isCopy() bool { return len(r.claims) == 0 }

// lastExpiry is when the longest claim ends, or 0.
func (r *record) lastExpiry() int64 {
	if r.isCopy() {
		return 0
	}
	longest := r.claims[0].expiry
	for _, c := range r.claims[1:] {
		longest = laterExpiry(longest, c.expiry)
	}
	return longest
}

// mergedClaim speaks for the blob where no one uploader does.
func (r *record) mergedClaim() storedClaim {
	return storedClaim{made: r.stored, expiry: r.lastExpiry()}
}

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

// expiresAt is when expiry or age will remove the blob, or zero.
func (r *record) expiresAt(maxAge time.Duration) time.Time {
	var end time.Time
	if expiry := r.lastExpiry(); expiry != 0 {
		end = time.Unix(expiry, 0)
	}
	if aged := time.Unix(0, r.stored).Add(maxAge); maxAge > 0 && (end.IsZero() || aged.Before(end)) {
		end = aged
	}
	return end
}

func (r *record) expired(now time.Time, maxAge time.Duration) bool {
	end := r.expiresAt(maxAge)
	return !end.IsZero() && !now.Before(end)
}

func (r *record) claimOf(owner Owner) (storedClaim, bool) {
	for _, c := range r.claims {
		if c.owner == owner {
			return c, true
		}
	}
	return storedClaim{}, false
}

func (r *record) dropClaims(drop func(storedClaim) bool) {
	r.claims = slices.DeleteFunc(slices.Clone(r.claims), drop)
}

// putClaim replaces the owner's earlier claim and returns the claim now held.
// The anonymous claim is shared, so it only ever grows longer.
func (r *record) putClaim(c storedClaim) storedClaim {
	if _, held := r.claimOf(c.owner); !held && len(r.claims) >= maxClaims {
		c.owner = Owner{}
	}
	if earlier, held := r.claimOf(c.owner); held && c.owner == (Owner{}) {
		c.expiry = laterExpiry(c.expiry, earlier.expiry)
	}
	r.dropClaims(func(other storedClaim) bool { return other.owner == c.owner })
	r.claims = append(r.claims, c)
	return c
}

// addClaim is addClaim for what a caller asked for.
func (r *record) addClaim(wanted Claim) storedClaim {
	c := storedClaim{owner: wanted.Owner, made: r.stored, expiry: unixExpiry(wanted.Expires)}
	if earlier, held := r.claimOf(c.owner); held && wanted.KeepLonger {
		c.expiry = laterExpiry(c.expiry, earlier.expiry)
	}
	return r.putClaim(c)
}

// claimedByOthers counts an anonymous claim as someone else's.
func (r *record) claimedByOthers(owner Owner) bool {
	return slices.ContainsFunc(r.claims, func(c storedClaim) bool { return c.owner != owner || c.owner == Owner{} })
}

// storeTotals is what the index knows about the store as a whole.
type storeTotals struct {
	// complete is set once every file has been indexed. Until then the oldest
	// blob is unknown, and writes wait.
	complete        bool
	uploads, copies Usage
}

func (s *storeTotals) all() Usage { return s.uploads.plus(s.copies) }

// add counts a record in (sign +1) or out (-1). It may be nil.
func (s *storeTotals) add(r *record, sign int64) {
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
