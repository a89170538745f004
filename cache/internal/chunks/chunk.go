package chunks

import "github.com/drupe-cache/drupe/cache/internal/blob"

// Chunk says where some bytes of a resumable upload belong. The chunks of one Sender and
// Hash make one upload. Package cache exports it.
type Chunk struct {
	Sender blob.Owner
	Hash   blob.Hash
	// Size and Type are the whole blob's. Type is only a hint.
	Size   int64
	Type   string
	Offset int64
	// Claim is made once the blob is whole. Without an expiry it takes that of an earlier chunk, unless Afresh is set.
	Claim  blob.Claim
	Afresh bool
	// Address is the network address that the chunk came from. An expiry that is given with
	// Claim.KeepLonger may be a replay, so only such chunks from the same Address take it.
	Address string

	// Client names where the chunk comes from, or is empty. A client has the same limits as a
	// sender, since new keys cost nothing.
	Client string
	// Listed senders have room for unfinished uploads apart from all others.
	Listed bool
}

// Receipt says how far an upload has got after a chunk. Package cache exports it.
type Receipt struct {
	// Held lists the ranges that are durable. It is empty once there is a Blob.
	Held []Span
	Blob *blob.Info
	// Claimed is set for the chunk that first made the claim, and Created if that added the blob.
	Claimed, Created bool
}
