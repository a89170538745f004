// Package syncjob copies a storage folder's uploads, blocks and bans into a bucket, for `drupe sync`.
package syncjob

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
)

// Options configures Run. Package cache exports it as SyncOptions.
type Options struct {
	Path   string
	Bucket *s3.Bucket
	// Progress reports the bytes and files done, and Failed each upload that cannot be copied.
	// Either may be nil, and they are never called concurrently.
	Progress func(done, total blob.Usage)
	Failed   func(blob.Hash, error)
	Log      zerolog.Logger
}

// Result counts the uploads of a folder by what became of them. Package cache exports it as SyncResult.
type Result struct {
	// Copied had their bytes sent, and Present needed at most their claims.
	Copied, Present blob.Usage
	// Gone were not copied because they are blocked or expired, or have left the bucket or gone
	// to its trash since an earlier run. Failed could not be copied.
	Gone, Failed blob.Usage
	// Bars is how many blocks and bans were copied.
	Bars int
}

// Folder is what Run needs of the open store.
type Folder struct {
	Root *os.Root
	// Uploads is what the uploads take up, and Denylist has the folder's blocks and bans.
	Uploads  blob.Usage
	Denylist map[cluster.DenyEntry]blob.Decision
	// EachUpload visits the hashes of the uploads, a step at a time.
	EachUpload func(visit func(step []blob.Hash) error) error
	View       func(read func(index.Tables) error) error
	// Find returns a blob's record, or nil.
	Find func(blob.Hash) (*blob.Record, error)
	// IsVisible reports whether a blob has neither expired nor been blocked.
	IsVisible func(*blob.Record) bool
	// Open opens a blob's verified file.
	Open func(blob.Hash) (*os.File, blob.Info, error)
}

// Run copies a folder's blocks and bans, and then its uploads, into the node's bucket.
func Run(ctx context.Context, folder Folder, node *cluster.Node, options Options) (Result, error) {
	j := &job{Options: options, folder: folder, node: node, total: folder.Uploads, failed: map[blob.Hash]bool{}}
	err := j.copyDenylist(ctx)
	if err == nil {
		err = folder.EachUpload(func(step []blob.Hash) error { return cluster.ParallelEach(ctx, step, j.copyBlob) })
	}
	if err == nil {
		err = j.reportRejects()
	}
	return j.result, err
}

// job is the state of one Run.
type job struct {
	Options
	folder Folder
	node   *cluster.Node

	mu          sync.Mutex // guards the rest, and the calls of Options
	done, total blob.Usage
	result      Result
	// failed has the blobs that were reported as failed, so that none is reported twice.
	failed map[blob.Hash]bool
}

var errFileDamaged = errors.New("its file is missing, or does not hash to its name")

// reportRejects reports as failed the damaged files that the index had dropped before the
// sync reached them, and makes the progress end at its total.
func (j *job) reportRejects() error {
	err := j.folder.View(func(t index.Tables) error {
		return t.EachRejected(func(path string) error {
			h, _, isBlob := blob.ParsePath(path)
			if held, err := t.Record(h); err != nil || held != nil || !isBlob || j.failed[h] {
				return err
			}
			if stat, err := j.folder.Root.Lstat(path); err == nil && t.IsRejected(path, stat) {
				j.fail(h, stat.Size(), errFileDamaged)
			}
			return nil
		})
	})
	if j.done != j.total {
		j.total = j.done
		j.advance(blob.Usage{})
	}
	return err
}

// fail counts a blob as failed, and reports it.
func (j *job) fail(h blob.Hash, size int64, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.failed[h], j.result.Failed = true, blob.AddUsage(j.result.Failed, blob.Usage{Bytes: size, Files: 1})
	if j.Failed != nil {
		j.Failed(h, err)
	}
}

// copyDenylist copies the folder's blocks and bans into the bucket.
func (j *job) copyDenylist(ctx context.Context) error {
	for entry, d := range j.folder.Denylist {
		if copied, err := j.node.SyncDenyEntry(ctx, entry, d); err != nil {
			return err
		} else if copied {
			j.result.Bars++
		}
	}
	return nil
}

// advance adds to the progress, and reports it.
func (j *job) advance(by blob.Usage) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.done = blob.AddUsage(j.done, by); j.Progress != nil {
		j.Progress(j.done, j.total)
	}
}

// copyBlob copies one upload into the bucket, and counts the outcome. It returns only
// errors that would stop the other uploads too, such as an unavailable bucket.
func (j *job) copyBlob(ctx context.Context, h blob.Hash) error {
	local, err := j.folder.Find(h)
	if err != nil || local == nil {
		return err
	}
	var sent atomic.Int64
	count, err := j.send(ctx, local, func(bytes int64) {
		sent.Add(bytes)
		j.advance(blob.Usage{Bytes: bytes})
	})
	if errors.Is(err, blob.ErrUnavailable) || ctx.Err() != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	size := local.Files[0].Size
	j.advance(blob.Usage{Bytes: size - sent.Load(), Files: 1})
	if err != nil {
		j.fail(h, size, err)
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	*count = blob.AddUsage(*count, blob.Usage{Bytes: size, Files: 1})
	return nil
}

// send copies one upload into the bucket, and calls sent as its bytes go. It returns the
// field of the result that the upload counts in.
func (j *job) send(ctx context.Context, local *blob.Record, sent func(int64)) (*blob.Usage, error) {
	if !j.folder.IsVisible(local) {
		return &j.result.Gone, nil
	}
	file, info, err := j.folder.Open(local.Hash)
	if errors.Is(err, blob.ErrNotFound) {
		err = errFileDamaged
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var synced bool
	if err := j.folder.View(func(t index.Tables) (err error) { synced, err = t.Catalog().IsSynced(local); return err }); err != nil {
		return nil, err
	}
	content := s3.Content{From: file, Size: info.Size, SHA256: local.Hash, Type: info.Type, Sent: sent}
	switch outcome, err := j.node.SyncUpload(ctx, local, content, synced); {
	case errors.Is(err, blob.ErrMismatch):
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
