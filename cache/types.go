package cache

import "github.com/drupe-cache/drupe/cache/internal/blob"

// These types are declared in internal/blob, so that the store's other packages can use them.
// An alias hides its fields and methods from the package documentation, so they are given here.

// Hash is a blob's SHA-256, and so its name. It is a [32]byte whose String method returns
// lower-case hex.
type Hash = blob.Hash

// ParseHash reads 64 hex digits in either letter case.
func ParseHash(text string) (h Hash, ok bool) { return blob.ParseHash(text) }

// Owner is an uploader's public key, as a [32]byte. The zero Owner stands for all who are unknown.
type Owner = blob.Owner

// Claim asks for one uploader's hold on a blob. A blob lasts as long as its longest claim,
// within the store's limits. Its fields are:
//
//	Owner      Owner
//	Expires    time.Time // zero for a claim that does not expire
//	KeepLonger bool      // keep the expiry of the owner's earlier claim, if that is later
//	Quota      int64     // the bytes that a known owner may have claims on, with this one; 0 is no limit
//	Unlisted   bool      // the uploader is not on the allow list; see Options.Listed
//
// A quota also bounds the number of an owner's blobs.
type Claim = blob.Claim

// Info describes a blob. Its fields are:
//
//	Hash    Hash
//	Size    int64
//	Type    string    // the media type
//	Stored  time.Time
//	Expires time.Time // zero unless an expiry was asked for, and never after Ends
//	Ends    time.Time // when expiry or age will remove the blob, or zero if neither will
//
// In what Commit returns and in an owner's list, Stored and Expires are those of that
// uploader's claim. Elsewhere they are those of the blob as a whole.
type Info = blob.Info

// Usage is an amount of storage. Its fields are Bytes and Files, both int64.
type Usage = blob.Usage

// Evictions counts the blobs that the store has removed by itself since it was opened. Its
// fields are:
//
//	Full    Usage // removed to make room
//	Expired Usage // removed when their last claim expired
//	Aged    Usage // removed at the age limit
//
// Its method Total returns the sum of the three.
type Evictions = blob.Evictions

// Decision says who imposed a block or a ban, when and why. Its fields are By (an Owner), At
// (a time.Time) and Reason (a string). Any of them may be unknown, and is then zero.
type Decision = blob.Decision
