package blob

import "github.com/drupe-cache/drupe/internal/mediatype"

// Incoming is a verified, synced temp file on its way to being a blob.
type Incoming struct {
	Hash        Hash
	Path        string
	Size        int64
	MediaType   string
	TypeIsGuess bool
	Claim       *Claim
}

// MayChangeType lets uploaders correct their own blob's type, but not another's.
func (in *Incoming) MayChangeType(held *Record) bool {
	if in.Claim == nil || in.TypeIsGuess {
		return false
	}
	return held.MediaType == mediatype.Unknown || !held.claimedByOthers(in.Claim.Owner)
}
