package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/internal/pause"
	"github.com/drupe-cache/drupe/internal/s3"
)

// SyncOptions configures Sync.
type SyncOptions struct {
	Path   string
	Bucket *s3.Bucket
	// Progress reports the bytes and files done, and Failed each upload that cannot be copied.
	// Either may be nil, and they are never called concurrently.
	Progress func(done, total Usage)
	Failed   func(Hash, error)
	Log      zerolog.Logger
}

// SyncResult counts the uploads of a folder by what became of them.
type SyncResult struct {
	// Copied had their bytes sent, and Present needed at most their claims.
	Copied, Present Usage
	// Gone were not copied because they are blocked or expired, or have left the bucket or gone
	// to its trash since an earlier Sync. Failed could not be copied.
	Gone, Failed Usage
	// Bars is how many blocks and bans were copied.
	Bars int
}

// Sync copies a folder's uploads with their claims, and its blocks and bans, into a bucket.
// It evicts nothing, and removes no blob that has not expired. No server may be running on
// the folder.
func Sync(ctx context.Context, options SyncOptions) (result SyncResult, err error) {
	if _, err := os.Stat(options.Path); err != nil {
		return result, err
	}
	s, err := Open(Options{Path: options.Path, Bucket: options.Bucket, Log: options.Log, forSync: true})
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	// An index from an earlier start is ready before the files that it lacks have been found.
	for x := s.index.Load(); !x.IsReady() || !x.Scanned[blob.ShardCount-1].Load(); x = s.index.Load() {
		if err := pause.For(ctx, 10*time.Millisecond); err != nil {
			return result, err
		}
	}
	totals, err := s.totals()
	if err != nil {
		return result, err
	}
	if totals.Trash.Files > 0 {
		options.Log.Warn().Msgf("the folder's trash has %s, which a sync does not copy; to bring them back first, start the server with looser limits and no bucket", limit.Uploads(totals.Trash))
	}
	job := &syncJob{SyncOptions: options, store: s, node: s.backend.(*bucketBackend).node, total: totals.Uploads, failed: map[Hash]bool{}}
	if err = job.copyDenylist(ctx); err == nil {
		err = s.eachUpload(func(step []Hash) error { return cluster.ParallelEach(ctx, step, job.copyBlob) })
	}
	if err == nil {
		err = job.reportRejects()
	}
	return job.result, err
}

// syncJob is the state of one run of Sync.
type syncJob struct {
	SyncOptions
	store *Store
	node  *cluster.Node

	mu          sync.Mutex // guards the rest, and the calls of SyncOptions
	done, total Usage
	result      SyncResult
	// failed has the blobs that were reported as failed, so that none is reported twice.
	failed map[Hash]bool
}

var errFileDamaged = errors.New("its file is missing, or does not hash to its name")

// reportRejects reports as failed the damaged files that the index had dropped before the
// sync reached them, and makes the progress end at its total.
func (j *syncJob) reportRejects() error {
	err := j.store.view(func(t index.Tables) error {
		return t.EachRejected(func(path string) error {
			h, _, isBlob := blob.ParsePath(path)
			if held, err := t.Record(h); err != nil || held != nil || !isBlob || j.failed[h] {
				return err
			}
			if stat, err := j.store.root.Lstat(path); err == nil && t.IsRejected(path, stat) {
				j.fail(h, stat.Size(), errFileDamaged)
			}
			return nil
		})
	})
	if j.done != j.total {
		j.total = j.done
		j.advance(Usage{})
	}
	return err
}

// fail counts a blob as failed, and reports it.
func (j *syncJob) fail(h Hash, size int64, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.failed[h], j.result.Failed = true, blob.AddUsage(j.result.Failed, Usage{Bytes: size, Files: 1})
	if j.Failed != nil {
		j.Failed(h, err)
	}
}

// copyDenylist copies the folder's blocks and bans into the bucket.
func (j *syncJob) copyDenylist(ctx context.Context) error {
	blocks, err := j.store.localBlocks()
	if err != nil {
		return err
	}
	bans, err := j.store.localBans()
	if err != nil {
		return err
	}
	decisions := map[cluster.DenyEntry]Decision{}
	for _, b := range blocks {
		decisions[blockEntry(b.Hash)] = b.Decision
	}
	for _, b := range bans {
		decisions[banEntry(b.Owner)] = b.Decision
	}
	for entry, d := range decisions {
		if copied, err := j.node.SyncDenyEntry(ctx, entry, d); err != nil {
			return err
		} else if copied {
			j.result.Bars++
		}
	}
	return nil
}

// advance adds to the progress, and reports it.
func (j *syncJob) advance(by Usage) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.done = blob.AddUsage(j.done, by); j.Progress != nil {
		j.Progress(j.done, j.total)
	}
}

// copyBlob copies one upload into the bucket, and counts the outcome. It returns only
// errors that would stop the other uploads too, such as an unavailable bucket.
func (j *syncJob) copyBlob(ctx context.Context, h Hash) error {
	local, err := j.store.find(h)
	if err != nil || local == nil {
		return err
	}
	var sent atomic.Int64
	count, err := j.send(ctx, local, func(bytes int64) {
		sent.Add(bytes)
		j.advance(Usage{Bytes: bytes})
	})
	if errors.Is(err, ErrUnavailable) || ctx.Err() != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	size := local.Files[0].Size
	j.advance(Usage{Bytes: size - sent.Load(), Files: 1})
	if err != nil {
		j.fail(h, size, err)
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	*count = blob.AddUsage(*count, Usage{Bytes: size, Files: 1})
	return nil
}

// send copies one upload into the bucket, and calls sent as its bytes go. It returns the
// field of the result that the upload counts in.
func (j *syncJob) send(ctx context.Context, local *blob.Record, sent func(int64)) (*Usage, error) {
	s := j.store
	if !s.isVisible(local, s.options.Now()) {
		return &j.result.Gone, nil
	}
	opened, err := s.Get(local.Hash)
	if errors.Is(err, ErrNotFound) {
		err = errFileDamaged
	}
	if err != nil {
		return nil, err
	}
	defer opened.File.Close()
	var synced bool
	if err := s.view(func(t index.Tables) (err error) { synced, err = t.Catalog().IsSynced(local); return err }); err != nil {
		return nil, err
	}
	content := s3.Content{From: opened.File, Size: opened.Size, SHA256: local.Hash, Type: opened.Type, Sent: sent}
	switch outcome, err := j.node.SyncUpload(ctx, local, content, synced); {
	case errors.Is(err, ErrMismatch):
		return nil, fmt.Errorf("its file is damaged: %w", err)
	case err != nil:
		return nil, err
	case outcome == cluster.SyncCopied:
		return &j.result.Copied, nil
	case outcome == cluster.SyncPresent:
		return &j.result.Present, nil
	default:
		return &j.result.Gone, nil
	}
}
