package blob

import "github.com/drupe-cache/drupe/internal/media"

// Incoming describes verified bytes that are about to be stored as a blob.
type Incoming struct {
	Hash Hash
	// Path is that of the synced temp file, relative to the storage folder. It is empty for a
	// claim on a blob that is held already.
	Path      string
	Size      int64
	MediaType string
	// TypeIsGuess is set if the uploader declared no specific type.
	TypeIsGuess bool
	// Claim is nil for a cached copy.
	Claim *Claim
}

// MayChangeType reports whether this upload's media type should replace that of the blob
// which is held. Uploaders who declare a type may fill in an unknown one, or correct that
// of a blob which no one else has claimed.
func (in *Incoming) MayChangeType(held *Record) bool {
	if in.Claim == nil || in.TypeIsGuess {
		return false
	}
	return held.MediaType == media.UnknownType || !held.claimedByOthers(in.Claim.Owner)
}
