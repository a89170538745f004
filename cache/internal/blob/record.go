package blob

import (
	"slices"
	"time"
)

// Owner is an uploader's public key. The zero Owner stands for all who are unknown, and its
// claim is called the anonymous claim.
type Owner [32]byte

// Claim asks for one uploader's hold on a blob. A blob lasts as long as its longest claim,
// within the store's limits.
type Claim struct {
	Owner Owner
	// Expires is when the claim expires, or zero if it never does.
	Expires time.Time
	// KeepLonger keeps the expiry of the owner's earlier claim, if that is later than Expires.
	KeepLonger bool
	// Quota is how many bytes a known owner may have claims on, this one included.
	// It bounds their number too. 0 is no limit.
	Quota int64
	// Unlisted says that the uploader is not on the allow list. The upload is then refused if a
	// listed owner's would have to make room for it.
	Unlisted bool
}

// MaxClaims is the most claims that one blob may have, which bounds what strangers with
// fresh keys can add to its record. Further uploaders join the anonymous claim.
const MaxClaims = 1024

// Record is the index's entry for one blob. Its methods never change the elements of its
// slices, so a shallow copy of a Record keeps its former state.
type Record struct {
	Hash Hash
	// Stored is when the blob was stored or last claimed, in Unix nanoseconds. It orders the
	// eviction queue.
	Stored int64
	// Verified is false until the store has hashed a file that another program wrote. MediaType
	// is empty until then.
	Verified  bool
	MediaType string
	// Files lists the blob's files, starting with the one that is served. There is usually one,
	// but Almond can leave a blob under several names.
	Files []File
	// Claims is empty for a cached copy.
	Claims []StoredClaim

	// State is Held for a blob that is served. Since is when the blob got any other state, in Unix
	// nanoseconds. For a Held blob it is 0, unless a new claim took the blob out of the trash: it is then
	// when the blob went there.
	State State
	Since int64
	// FileTime is the mtime that the served file had when it was last hashed, in Unix nanoseconds,
	// or 0 if that is Stored. For a Damaged blob it is the file's change time instead, which a repair
	// that keeps the mtime moves too.
	FileTime int64
}

// File is one file, or one object in a bucket, that holds a blob's bytes.
type File struct {
	Suffix Suffix
	Size   int64
}

// StoredClaim is a claim as a Record keeps it.
type StoredClaim struct {
	Owner Owner
	// Made is when the claim was made, in Unix nanoseconds. It orders the owner's list.
	Made int64
	// Expiry is in Unix seconds, and 0 when there is none.
	Expiry int64
}

// Expired reports whether the claim has an expiry that has passed.
func (c StoredClaim) Expired(now time.Time) bool { return c.Expiry != 0 && c.Expiry <= now.Unix() }

// LaterExpiry returns the later of two expiries, where 0 means never.
func LaterExpiry(a, b int64) int64 {
	if a == 0 || b == 0 {
		return 0
	}
	return max(a, b)
}

// Path returns the path of the file that is served, relative to the storage folder.
func (r *Record) Path() string { return r.PathOf(r.Files[0]) }

// IsCopy reports whether the blob is a cached copy, which has no claims, and not an upload.
func (r *Record) IsCopy() bool { return len(r.Claims) == 0 }

// LastExpiry returns when the longest claim expires, in Unix seconds. It returns 0 if some
// claim never expires, or there is no claim.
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

// MergedClaim returns a claim with the blob's own stored time and last expiry, for
// describing the blob apart from any one uploader.
func (r *Record) MergedClaim() StoredClaim {
	return StoredClaim{Made: r.Stored, Expiry: r.LastExpiry()}
}

// NextExpiry returns the earliest expiry of any claim, in Unix seconds, or 0 if no claim
// expires.
func (r *Record) NextExpiry() int64 {
	var shortest int64
	for _, c := range r.Claims {
		if c.Expiry != 0 && (shortest == 0 || c.Expiry < shortest) {
			shortest = c.Expiry
		}
	}
	return shortest
}

// expiresAt returns when the last claim's expiry or the age limit will remove the blob,
// whichever is sooner, or zero if neither will. A maxAge of 0 is no limit.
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

// Expired reports whether all the blob's claims have expired, or the blob has reached
// maxAge. A maxAge of 0 is no limit.
func (r *Record) Expired(now time.Time, maxAge time.Duration) bool {
	end := r.expiresAt(maxAge)
	return !end.IsZero() && !now.Before(end)
}

// ClaimOf returns an owner's claim, expired or not, and whether there is one.
func (r *Record) ClaimOf(owner Owner) (StoredClaim, bool) {
	for _, c := range r.Claims {
		if c.Owner == owner {
			return c, true
		}
	}
	return StoredClaim{}, false
}

// Owners returns the known owners of the blob's claims.
func (r *Record) Owners() (owners []Owner) {
	for _, c := range r.Claims {
		if c.Owner != (Owner{}) {
			owners = append(owners, c.Owner)
		}
	}
	return owners
}

// DropClaims removes the claims for which drop returns true.
func (r *Record) DropClaims(drop func(StoredClaim) bool) {
	r.Claims = slices.DeleteFunc(slices.Clone(r.Claims), drop)
}

// PutClaim adds a claim in place of the owner's earlier one, and returns the claim as it is
// kept. Past MaxClaims, a new owner's claim becomes the anonymous one. Many uploaders rely
// on the anonymous claim, so its expiry is never brought forward.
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

// AddClaim adds the claim that a caller asked for, dated r.Stored, and returns it as it is
// kept.
func (r *Record) AddClaim(wanted Claim) StoredClaim {
	c := StoredClaim{Owner: wanted.Owner, Made: r.Stored, Expiry: UnixExpiry(wanted.Expires)}
	if earlier, held := r.ClaimOf(c.Owner); held && wanted.KeepLonger {
		c.Expiry = LaterExpiry(c.Expiry, earlier.Expiry)
	}
	return r.PutClaim(c)
}

// WasVerified reports whether the blob's bytes were ever known to be right, even if its file has
// been replaced since.
func (r *Record) WasVerified() bool { return r.MediaType != "" }

// Size returns what all of the blob's files take up.
func (r *Record) Size() (total Usage) {
	for _, f := range r.Files {
		total = AddUsage(total, Usage{Bytes: f.Size, Files: 1})
	}
	return total
}

// HasFiles reports whether the record's files have exactly these suffixes, in any order.
func (r *Record) HasFiles(suffixes []Suffix) bool {
	return len(r.Files) == len(suffixes) &&
		!slices.ContainsFunc(r.Files, func(f File) bool { return !slices.Contains(suffixes, f.Suffix) })
}

// AddFile adds a file that was found, and returns its mtime, by which it dates the blob unless that has
// a later date. An mtime too far in the future counts as the present.
func (r *Record) AddFile(f File, modified, now time.Time) (stored int64) {
	stored = now.UnixNano()
	if modified.Before(now.Add(MaxClockAhead)) {
		stored = 0
		if modified.Unix() > 0 {
			stored = modified.UnixNano()
		}
	}
	r.Stored = max(r.Stored, stored)
	r.Files = append(slices.Clip(r.Files), f)
	return stored
}

// Adopt is AddFile for a file that another program wrote. The blob gets an anonymous claim with the
// expiry in the file's name, unless its claims already last that long.
func (r *Record) Adopt(f File, modified, now time.Time) {
	stored := r.AddFile(f, modified, now)
	if expiry := f.Suffix.Expiry(); r.IsCopy() || LaterExpiry(expiry, r.LastExpiry()) != r.LastExpiry() {
		r.PutClaim(StoredClaim{Made: stored, Expiry: expiry})
	}
}

// claimedByOthers reports whether anyone but owner has a claim. The anonymous claim always
// counts as someone else's.
func (r *Record) claimedByOthers(owner Owner) bool {
	return slices.ContainsFunc(r.Claims, func(c StoredClaim) bool { return c.Owner != owner || c.Owner == Owner{} })
}

// UnixExpiry converts a time to an expiry in Unix seconds, from 1 to MaxExpiry. The zero
// time gives 0, which means never.
func UnixExpiry(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return min(max(t.Unix(), 1), MaxExpiry)
}

// MaxClockAhead is how far in the future a time from a file or from another node may be and
// still be believed.
const MaxClockAhead = time.Hour
