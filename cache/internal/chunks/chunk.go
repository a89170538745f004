package chunks

import "github.com/drupe-cache/drupe/cache/internal/blob"

// Chunk says where some bytes belong. The chunks of one Sender and Hash make one upload.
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

	// Client, if not empty, names where the chunk comes from. It has the bounds of a sender, since keys cost nothing.
	Client string
	// Listed senders have room apart from all others.
	Listed bool
}

// Receipt is how far an upload has got.
type Receipt struct {
	// Held is durable. It is empty once there is a Blob.
	Held []Span
	Blob *blob.Info
	// Claimed is set for the chunk that first made the claim, and Created if that added the blob.
	Claimed, Created bool
}
