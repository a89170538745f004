package cache

import (
	"errors"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/chunks"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
)

// The reasons for which the store refuses a request. Test for them with errors.Is.
var (
	// ErrNotFound means that the blob is not held, has expired or is blocked.
	ErrNotFound = blob.ErrNotFound
	// ErrNotOwner means that the key has no claim on the blob that it could release.
	ErrNotOwner = blob.ErrNotOwner
	// ErrMismatch means that the bytes do not have the SHA-256 that was given for them.
	ErrMismatch = blob.ErrMismatch
	// ErrTooLarge means that the blob is larger than the store's size limit, so it can never fit.
	ErrTooLarge = errors.New("the blob is larger than the whole store")
	// ErrNoSpace means that the blob does not fit now, but may later.
	ErrNoSpace = blob.ErrNoSpace
	// ErrIndexing means that the index is being built, and that trying again will help.
	ErrIndexing = blob.ErrIndexing
	// ErrQuota means that the claim would take its owner past Claim.Quota.
	ErrQuota = errors.New("the blob does not fit in this key's quota")
	// ErrBlocked means that the hash is blocked. The error of a read also matches ErrNotFound.
	ErrBlocked = errors.New("the blob is blocked on this server")
	// ErrBanned means that the owner is banned, and so can make no claim.
	ErrBanned = errors.New("this key is banned on this server")
	// ErrNotBarred means that there is no such block or ban to lift.
	ErrNotBarred = blob.ErrNotBarred
	// ErrChunkMisfit means that one chunk was refused because it does not agree with its upload.
	ErrChunkMisfit = chunks.ErrMisfit
	// ErrUnfinished means that a sender or client has too many unfinished uploads, or too many
	// bytes in them.
	ErrUnfinished = chunks.ErrUnfinished
	// ErrUploadLost means that a chunked upload was dropped, and must be sent from its start.
	ErrUploadLost = chunks.ErrUploadLost
	// ErrOtherBucket means that the bucket is not the one that the folder has been used with.
	// The folder's copies may then be the last, and would all be taken for deleted, so Open
	// refuses. Sync moves a folder over to the new bucket.
	ErrOtherBucket = cluster.ErrOtherBucket
	// ErrUnavailable means that the bucket could not be reached. A write may have been made all
	// the same.
	ErrUnavailable = blob.ErrUnavailable
)
