package blob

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

// MaxClaims bounds what strangers with fresh keys can add to one blob. Further
// uploaders share the anonymous claim.
const MaxClaims = 1024

// Record is what the index knows about a blob. Its methods never change the
// elements of its slices, so a copy of a record can stand for its former state.
type Record struct {
	Hash Hash
	// Stored is in Unix nanoseconds, and is the blob's place in the queue.
	Stored int64
	// Verified is false until we have hashed a file that we did not write. The
	// media type is empty until then.
	Verified  bool
	MediaType string
	// Files starts with the one we serve. Almond can leave a blob under several names.
	Files []File
	// Claims is empty for a cached copy.
	Claims []StoredClaim
}

type File struct {
	Suffix Suffix
	Size   int64
}

type StoredClaim struct {
	Owner Owner
	// Made is in Unix nanoseconds, and is the blob's place in its owner's list.
	Made int64
	// Expiry is in Unix seconds, and 0 when there is none.
	Expiry int64
}

func (c StoredClaim) Expired(now time.Time) bool { return c.Expiry != 0 && c.Expiry <= now.Unix() }

// LaterExpiry returns the later of two expiries, where 0 is never.
func LaterExpiry(a, b int64) int64 {
	if a == 0 || b == 0 {
		return 0
	}
	return max(a, b)
}

func (r *Record) Path() string { return Path(r.Hash, r.Files[0].Suffix) }

func (r *Record) IsCopy() bool { return len(r.Claims) == 0 }

// LastExpiry is when the longest claim ends, or 0.
func (r *Record) LastExpiry() int64 {
	if r.IsCopy() {
		return 0
	}
	longest := r.Claims[0].Expiry
	for _, c := range r.Claims[1:] {
		longest = LaterExpiry(longest, c.Expiry)
	}
	return longest
}

// MergedClaim speaks for the blob where no one uploader does.
func (r *Record) MergedClaim() StoredClaim {
	return StoredClaim{Made: r.Stored, Expiry: r.LastExpiry()}
}

// NextExpiry is when the shortest claim ends, or 0.
func (r *Record) NextExpiry() int64 {
	var shortest int64
	for _, c := range r.Claims {
		if c.Expiry != 0 && (shortest == 0 || c.Expiry < shortest) {
			shortest = c.Expiry
		}
	}
	return shortest
}

// expiresAt is when expiry or age will remove the blob, or zero.
func (r *Record) expiresAt(maxAge time.Duration) time.Time {
	var end time.Time
	if expiry := r.LastExpiry(); expiry != 0 {
		end = time.Unix(expiry, 0)
	}
	if aged := time.Unix(0, r.Stored).Add(maxAge); maxAge > 0 && (end.IsZero() || aged.Before(end)) {
		end = aged
	}
	return end
}

func (r *Record) Expired(now time.Time, maxAge time.Duration) bool {
	end := r.expiresAt(maxAge)
	return !end.IsZero() && !now.Before(end)
}

func (r *Record) ClaimOf(owner Owner) (StoredClaim, bool) {
	for _, c := range r.Claims {
		if c.Owner == owner {
			return c, true
		}
	}
	return StoredClaim{}, false
}

func (r *Record) DropClaims(drop func(StoredClaim) bool) {
	r.Claims = slices.DeleteFunc(slices.Clone(r.Claims), drop)
}

// PutClaim replaces the owner's earlier claim and returns the claim now held.
// The anonymous claim is shared, so it only ever grows longer.
func (r *Record) PutClaim(c StoredClaim) StoredClaim {
	if _, held := r.ClaimOf(c.Owner); !held && len(r.Claims) >= MaxClaims {
		c.Owner = Owner{}
	}
	if earlier, held := r.ClaimOf(c.Owner); held && c.Owner == (Owner{}) {
		c.Expiry = LaterExpiry(c.Expiry, earlier.Expiry)
	}
	r.DropClaims(func(other StoredClaim) bool { return other.Owner == c.Owner })
	r.Claims = append(r.Claims, c)
	return c
}

// AddClaim is addClaim for what a caller asked for.
func (r *Record) AddClaim(wanted Claim) StoredClaim {
	c := StoredClaim{Owner: wanted.Owner, Made: r.Stored, Expiry: UnixExpiry(wanted.Expires)}
	if earlier, held := r.ClaimOf(c.Owner); held && wanted.KeepLonger {
		c.Expiry = LaterExpiry(c.Expiry, earlier.Expiry)
	}
	return r.PutClaim(c)
}

// claimedByOthers counts an anonymous claim as someone else's.
func (r *Record) claimedByOthers(owner Owner) bool {
	return slices.ContainsFunc(r.Claims, func(c StoredClaim) bool { return c.Owner != owner || c.Owner == Owner{} })
}

func UnixExpiry(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return min(max(t.Unix(), 1), MaxExpiry)
}

// MaxClockAhead is how far in the future a time from a file or from another node may be and
// still be believed.
const MaxClockAhead = time.Hour
