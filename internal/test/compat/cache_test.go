package compat_test

import (
	"context"
	"io"
	"os"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/s3"
)

// Functions and methods, with their signatures.
var (
	_ func(context.Context, cache.CheckOptions) (cache.Usage, error)     = cache.Check
	_ func(cache.Options) (*cache.Store, error)                          = cache.Open
	_ func(string) (cache.Hash, bool)                                    = cache.ParseHash
	_ func(context.Context, cache.SyncOptions) (cache.SyncResult, error) = cache.Sync

	_ func(*cache.ChunkWriter) error                  = (*cache.ChunkWriter).Close
	_ func(*cache.ChunkWriter) (cache.Receipt, error) = (*cache.ChunkWriter).Commit
	_ func(*cache.ChunkWriter, []byte) (int, error)   = (*cache.ChunkWriter).Write

	_ func(cache.Evictions) cache.Usage = cache.Evictions.Total

	_ func(cache.Hash) string = cache.Hash.String

	_ func(*cache.Loan) = (*cache.Loan).Return
	_ func(*cache.Loan) = (*cache.Loan).Visit

	_ func(*cache.Object, []byte) cache.Info                                    = (*cache.Object).Describe
	_ func(*cache.Object, context.Context, int64, int64) (io.ReadCloser, error) = (*cache.Object).Open

	_ func(*cache.Room) error = (*cache.Room).Clear
	_ func(*cache.Room)       = (*cache.Room).Release

	_ func(*cache.Store, int64) error                                           = (*cache.Store).Admit
	_ func(*cache.Store, cache.Chunk) error                                     = (*cache.Store).AdmitChunk
	_ func(*cache.Store, cache.Claim, int64, ...cache.Hash) error               = (*cache.Store).AdmitClaim
	_ func(*cache.Store, cache.Owner, cache.Decision) error                     = (*cache.Store).Ban
	_ func(*cache.Store, cache.Owner) bool                                      = (*cache.Store).Banned
	_ func(*cache.Store) ([]cache.Ban, error)                                   = (*cache.Store).Bans
	_ func(*cache.Store, cache.Hash, cache.Decision, bool) (cache.Block, error) = (*cache.Store).Block
	_ func(*cache.Store, cache.Hash) bool                                       = (*cache.Store).Blocked
	_ func(*cache.Store) ([]cache.Block, error)                                 = (*cache.Store).Blocks
	_ func(*cache.Store, cache.Hash) (*cache.Loan, error)                       = (*cache.Store).Borrow
	_ func(*cache.Store) *cache.BucketStats                                     = (*cache.Store).BucketStats
	_ func(*cache.Store, cache.Hash, cache.Claim) (cache.Info, error)           = (*cache.Store).Claim
	_ func(*cache.Store) error                                                  = (*cache.Store).Close
	_ func(*cache.Store, cache.Owner, int64) *cache.Room                        = (*cache.Store).CountRoom
	_ func(*cache.Store) (*cache.Writer, error)                                 = (*cache.Store).Create
	_ func(*cache.Store, cache.Hash) (*cache.Blob, error)                       = (*cache.Store).Get
	_ func(*cache.Store, cache.Owner, cache.Hash) []cache.Span                  = (*cache.Store).Held
	_ func(*cache.Store, cache.Hash) bool                                       = (*cache.Store).Holds
	_ func(*cache.Store, cache.Hash) bool                                       = (*cache.Store).InBucket
	_ func(*cache.Store, int)                                                   = (*cache.Store).KeepOpen
	_ func(*cache.Store, cache.Query) ([]cache.Info, bool, error)               = (*cache.Store).List
	_ func(*cache.Store, context.Context, cache.Hash) (*cache.Object, error)    = (*cache.Store).Locate
	_ func(*cache.Store, cache.Chunk) (*cache.ChunkWriter, error)               = (*cache.Store).OpenChunk
	_ func(*cache.Store, func(context.Context) error)                           = (*cache.Store).RecountRoomsWith
	_ func(*cache.Store, cache.Hash, cache.Owner) error                         = (*cache.Store).Release
	_ func(*cache.Store, cache.Hash) error                                      = (*cache.Store).Remove
	_ func(*cache.Store, string) string                                         = (*cache.Store).StatePath
	_ func(*cache.Store) cache.Stats                                            = (*cache.Store).Stats
	_ func(*cache.Store, cache.Claim, int64) (*cache.Room, error)               = (*cache.Store).TakeRoom
	_ func(*cache.Store, cache.Owner) error                                     = (*cache.Store).Unban
	_ func(*cache.Store, cache.Hash) (bool, error)                              = (*cache.Store).Unblock
	_ func(*cache.Store) (cache.Usage, error)                                   = (*cache.Store).Usage
	_ func(*cache.Store, string, []byte) error                                  = (*cache.Store).WriteState

	_ func(*cache.Writer) error                                                       = (*cache.Writer).Close
	_ func(*cache.Writer, cache.Hash, string, *cache.Claim) (cache.Info, bool, error) = (*cache.Writer).Commit
	_ func(*cache.Writer, *cache.Object) error                                        = (*cache.Writer).CommitCopy
	_ func(*cache.Writer, string) error                                               = (*cache.Writer).CommitState
	_ func(*cache.Writer, []byte, int64) (int, error)                                 = (*cache.Writer).ReadAt
	_ func(*cache.Writer) int64                                                       = (*cache.Writer).Size
	_ func(*cache.Writer) cache.Hash                                                  = (*cache.Writer).Sum
	_ func(*cache.Writer, []byte) (int, error)                                        = (*cache.Writer).Write
)

// Types that can be compared, and so can be map keys.
var (
	_ map[cache.Ban]bool
	_ map[cache.Blob]bool
	_ map[cache.Block]bool
	_ map[cache.BucketStats]bool
	_ map[cache.Chunk]bool
	_ map[cache.ChunkWriter]bool
	_ map[cache.Claim]bool
	_ map[cache.Damage]bool
	_ map[cache.Decision]bool
	_ map[cache.Evictions]bool
	_ map[cache.Hash]bool
	_ map[cache.Info]bool
	_ map[cache.Object]bool
	_ map[cache.Owner]bool
	_ map[cache.Query]bool
	_ map[cache.Room]bool
	_ map[cache.Span]bool
	_ map[cache.Stats]bool
	_ map[cache.SyncResult]bool
	_ map[cache.Usage]bool
)

func TestCacheTypes(t *testing.T) {
	definedAs[cache.Hash, [32]byte](t)
	definedAs[cache.Owner, [32]byte](t)
	structOf[cache.ChunkWriter](t)
	structOf[cache.Room](t)
	structOf[cache.Store](t)
	structOf[cache.Writer](t)

	ban := structOf[cache.Ban](t)
	field[cache.Owner](&ban.Owner)
	field[cache.Decision](&ban.Decision)
	embeds[cache.Ban](t, "Decision")

	blob := structOf[cache.Blob](t)
	field[cache.Info](&blob.Info)
	field[*os.File](&blob.File)
	embeds[cache.Blob](t, "Info")

	block := structOf[cache.Block](t)
	field[cache.Hash](&block.Hash)
	field[cache.Decision](&block.Decision)
	field[bool](&block.Quarantined)
	embeds[cache.Block](t, "Decision")

	bucketStats := structOf[cache.BucketStats](t)
	field[error](&bucketStats.Down)
	field[cache.Usage](&bucketStats.Usage)
	field[bool](&bucketStats.Complete)
	field[int64](&bucketStats.MaxBytes)
	field[cache.Evictions](&bucketStats.Evictions)
	field[s3.Requests](&bucketStats.Requests)
	field[int64](&bucketStats.Requests.List)
	field[int64](&bucketStats.Requests.Get)
	field[int64](&bucketStats.Requests.Put)
	field[int64](&bucketStats.Requests.Delete)

	checkOptions := structOf[cache.CheckOptions](t)
	field[string](&checkOptions.Path)
	field[bool](&checkOptions.Repair)
	field[func(cache.Usage, cache.Usage)](&checkOptions.Progress)
	field[func(cache.Damage)](&checkOptions.Found)

	chunk := structOf[cache.Chunk](t)
	field[cache.Owner](&chunk.Sender)
	field[cache.Hash](&chunk.Hash)
	field[int64](&chunk.Size)
	field[string](&chunk.Type)
	field[int64](&chunk.Offset)
	field[cache.Claim](&chunk.Claim)
	field[bool](&chunk.Afresh)
	field[string](&chunk.Client)
	field[bool](&chunk.Listed)

	claim := structOf[cache.Claim](t)
	field[cache.Owner](&claim.Owner)
	field[time.Time](&claim.Expires)
	field[bool](&claim.KeepLonger)
	field[int64](&claim.Quota)

	damage := structOf[cache.Damage](t)
	field[string](&damage.Path)
	field[string](&damage.MovedTo)
	field[bool](&damage.Mismatch)
	field[error](&damage.Err)

	decision := structOf[cache.Decision](t)
	field[cache.Owner](&decision.By)
	field[time.Time](&decision.At)
	field[string](&decision.Reason)

	evictions := structOf[cache.Evictions](t)
	field[cache.Usage](&evictions.Full)
	field[cache.Usage](&evictions.Expired)
	field[cache.Usage](&evictions.Aged)

	info := structOf[cache.Info](t)
	field[cache.Hash](&info.Hash)
	field[int64](&info.Size)
	field[string](&info.Type)
	field[time.Time](&info.Stored)
	field[time.Time](&info.Expires)
	field[time.Time](&info.Ends)

	loan := structOf[cache.Loan](t)
	field[cache.Info](&loan.Info)
	field[[]byte](&loan.Bytes)
	field[*os.File](&loan.File)
	embeds[cache.Loan](t, "Info")

	object := structOf[cache.Object](t)
	field[cache.Info](&object.Info)
	field[bool](&object.Oversized)
	embeds[cache.Object](t, "Info")

	options := structOf[cache.Options](t)
	field[string](&options.Path)
	field[int64](&options.MaxBytes)
	field[int64](&options.MaxFiles)
	field[time.Duration](&options.MaxAge)
	field[int64](&options.MinFreeBytes)
	field[bool](&options.ProtectUploads)
	field[bool](&options.Sieve)
	field[*s3.Bucket](&options.Bucket)
	field[int64](&options.MaxBucketBytes)
	field[int64](&options.HotBytes)
	field[int64](&options.MaxUnfinishedBytes)
	field[time.Duration](&options.ChunkTimeout)
	field[time.Duration](&options.CleanupInterval)
	field[func() time.Time](&options.Now)
	field[zerolog.Logger](&options.Log)

	query := structOf[cache.Query](t)
	field[*cache.Owner](&query.Owner)
	field[time.Time](&query.Since)
	field[time.Time](&query.Until)
	field[*cache.Hash](&query.After)
	field[int](&query.Limit)

	receipt := structOf[cache.Receipt](t)
	field[[]cache.Span](&receipt.Held)
	field[*cache.Info](&receipt.Blob)
	field[bool](&receipt.Claimed)
	field[bool](&receipt.Created)

	span := structOf[cache.Span](t)
	field[int64](&span.Start)
	field[int64](&span.End)
	tagged[cache.Span](t, "Start", `json:"start"`)
	tagged[cache.Span](t, "End", `json:"end"`)

	stats := structOf[cache.Stats](t)
	field[cache.Evictions](&stats.Evictions)
	field[cache.Usage](&stats.Unfinished)
	field[cache.Usage](&stats.Rooms)
	field[int64](&stats.HotBytes)
	field[int64](&stats.OpenFiles)
	field[int64](&stats.DiskFree)

	syncOptions := structOf[cache.SyncOptions](t)
	field[string](&syncOptions.Path)
	field[*s3.Bucket](&syncOptions.Bucket)
	field[func(cache.Usage, cache.Usage)](&syncOptions.Progress)
	field[func(cache.Hash, error)](&syncOptions.Failed)
	field[zerolog.Logger](&syncOptions.Log)

	syncResult := structOf[cache.SyncResult](t)
	field[cache.Usage](&syncResult.Copied)
	field[cache.Usage](&syncResult.Present)
	field[cache.Usage](&syncResult.Gone)
	field[cache.Usage](&syncResult.Failed)
	field[int](&syncResult.Bars)

	usage := structOf[cache.Usage](t)
	field[int64](&usage.Bytes)
	field[int64](&usage.Files)
}

func TestCacheErrors(t *testing.T) {
	sentinels(t, map[*error]string{
		&cache.ErrBanned:        "this key is banned on this server",
		&cache.ErrBlocked:       "the blob is blocked on this server",
		&cache.ErrChunkMisfit:   "the chunk does not fit its upload",
		&cache.ErrIndexing:      "the storage folder is still being indexed",
		&cache.ErrMismatch:      "the bytes do not have the expected SHA-256",
		&cache.ErrNoSpace:       "there is no room for the blob",
		&cache.ErrNotBarred:     "there is no such block or ban",
		&cache.ErrNotFound:      "blob not found",
		&cache.ErrNotOwner:      "this key did not upload the blob",
		&cache.ErrOtherBucket:   "the storage folder belongs to another bucket",
		&cache.ErrQuota:         "the blob does not fit in this key's quota",
		&cache.ErrTooLarge:      "the blob is larger than the whole store",
		&cache.ErrUnavailable:   "the bucket is unavailable",
		&cache.ErrUnfinished:    "too much of this client's uploads is unfinished",
		&cache.ErrUnknownCursor: "the cursor names no blob in this list",
		&cache.ErrUploadLost:    "the upload is no longer here, and must start again",
	})
}
