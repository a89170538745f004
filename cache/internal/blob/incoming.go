package blob

import "github.com/drupe-cache/drupe/internal/media"

// Incoming describes verified bytes that are about to be stored as a blob.
type Incoming struct {
	Hash Hash
	// Path is that of the temp file, relative to the storage folder. It is empty for a claim on a blob
	// that is held already.
	Path string
	// Unsynced is set for a cached copy whose temp file is marked as such. Any other is synced.
	Unsynced  bool
	Size      int64
	MediaType string
	// TypeIsGuess is set if the uploader declared no specific type.
	TypeIsGuess bool
	// Head has the blob's first bytes. It may be nil if TypeIsGuess is set.
	Head []byte
	// Claim is nil for a cached copy.
	Claim *Claim
	// FromBucket is set for a cached copy that is to be kept only while the bucket has the blob.
	FromBucket bool
}

// MayChangeType reports whether this upload's media type should replace that of the blob
// which is held. An uploader who declares a type may correct that of a blob which no one
// else has claimed. On anyone else's blob it may only fill in an unknown type, with one
// that the bytes bear out.
func (in *Incoming) MayChangeType(held *Record) bool {
	if in.Claim == nil || in.TypeIsGuess {
		return false
	}
	return !held.claimedByOthers(in.Claim.Owner) || held.MediaType == media.UnknownType && media.BearsOut(in.Head, in.MediaType)
}

// TypeAfter returns the media type that a held blob has once these bytes have replaced its
// file. An adopted file that has no type yet counts as having the one that its name and
// bytes give.
func (in *Incoming) TypeAfter(held Record) string {
	if !held.WasVerified() {
		held.MediaType = media.TypeOfFile(held.Files[0].Suffix.Extension(), in.Head)
	}
	if in.MayChangeType(&held) {
		return in.MediaType
	}
	return held.MediaType
}
