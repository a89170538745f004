// Package chunks keeps resumable uploads, which arrive in chunks, until they are whole.
//
// Each upload is a sparse file and a manifest of the byte ranges that are durable in it. The
// file is hashed as its gaps close, and when it is whole the Store makes it a blob. The hash's
// state is not saved, so after a restart the file is hashed from its start.
//
// The names and formats of its files are exported for the tests of package cache.
//
// Begin with Table (table.go), which holds the uploads, and Writer (writer.go), which takes
// one chunk.
package chunks

import (
	"errors"
	"hash"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// The reasons for which a chunk is refused. Package cache exports them, and says there what
// each means.
var (
	ErrMisfit     = errors.New("the chunk does not fit its upload")
	ErrUnfinished = errors.New("too much of this client's uploads is unfinished")
	ErrUploadLost = errors.New("the upload is no longer here, and must start again")
)

// Options configures a Table. A limit of 0 is no limit.
type Options struct {
	// MaxBytes bounds the bytes of unfinished uploads: those of listed senders and, apart from
	// them, those of all others. One sender or client may have half.
	MaxBytes int64
	// Timeout is how long an unfinished upload is kept after its last chunk.
	Timeout time.Duration
	Now     func() time.Time
	Log     zerolog.Logger
}

// Store is what a Table needs from the blob store.
type Store interface {
	// CheckSize returns an error for a blob of a size that can never be stored.
	CheckSize(size int64) error
	// Commit durably stores a whole upload with a claim, and reports whether the blob is new.
	// After a success nothing is left at the upload's path. After a failure the file may be.
	Commit(whole Assembled, claim blob.Claim) (info blob.Info, created bool, err error)
	// CheckHeld returns blob.ErrNotFound unless the blob's file can be opened.
	CheckHeld(h blob.Hash) error
	// Claim durably adds a claim to a blob that is held, or returns blob.ErrNotFound.
	Claim(h blob.Hash, wanted blob.Claim) (blob.Info, error)
	// ClaimSince describes an owner's claim on a blob, and reports whether the claim is in
	// force and was made no earlier than since, which is in Unix nanoseconds.
	ClaimSince(h blob.Hash, owner blob.Owner, since int64) (blob.Info, bool)
}

// Assembled is an upload whose chunks have all arrived, and hash to its name.
type Assembled struct {
	Hash blob.Hash
	Size int64
	// Type is the media type that the uploader declared, if any.
	Type string
	// Path is relative to the storage folder. File is open on it, and stays the Table's to close.
	Path string
	File *os.File
	// Hasher has read the whole file.
	Hasher hash.Hash
}
