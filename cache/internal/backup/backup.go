// Package backup makes and updates a copy of a storage folder, for `drupe backup`. A server may be
// running on the source. The copy is itself a storage folder, whose records are in the record log
// alone, so that its first start builds a fresh index.
//
// Begin with Run (backup.go). mark.go decides whether a folder may be written, blobs.go and state.go
// copy the blobs and the other files, owners.go keeps the claims that the source has lost, and
// target.go does the writing.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

// Options configures Run. Package cache exports it as BackupOptions.
type Options struct {
	// From is the storage folder, and To the backup, which is created if its parent exists.
	From, To string
	// Progress and Failed may be nil. The total is as it was when the backup began. Failed gets the
	// path, relative to From, of each file that is damaged, missing or unreadable.
	Progress func(done, total blob.Usage)
	Failed   func(path string, err error)
}

// Result counts the blobs that a run copied, found in the backup already, and removed from it, and
// the files that failed. Package cache exports it as BackupResult.
type Result struct {
	Copied, Present, Removed blob.Usage
	Failed                   int64
}

// sourceError is a failure to read one file of the source. It does not end the run.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

// run is the state of one call of Run.
type run struct {
	Options
	Result
	source      *inspect.Folder
	target      *target
	done, total blob.Usage
	// failedState has the files other than blobs that have been reported, since each is tried twice.
	failedState map[string]bool
	// adopted counts the blobs whose claims only the backup knows. The other two are for hasAdopted.
	adopted                int64
	searched, foundAdopted bool
}

// Run brings the backup up to date. A file of the source that fails is counted in the Result, and
// is no error. After an error or a kill the backup is usable, and the next run goes on from there.
// Owners that the source has lost are an error too, after all has been copied.
func Run(ctx context.Context, options Options) (_ Result, err error) {
	r := &run{Options: options, failedState: map[string]bool{}}
	if r.source, err = openSource(options.From); err != nil {
		return Result{}, err
	}
	defer r.source.Close()
	if r.target, err = openTarget(ctx, options.To, r.source); err == nil {
		err = r.copyAll(ctx)
		err = errors.Join(err, r.target.close())
	}
	if errors.Is(disk.WrapDiskFull(err), blob.ErrNoSpace) {
		err = fmt.Errorf("the disk of %s is full; what was copied is kept, so make room and run the backup again", options.To)
	} else if err == nil && r.adopted > 0 {
		err = r.errAdopted()
	}
	return r.Result, err
}

// openSource opens the storage folder, and refuses one whose records cannot all be read. A backup
// without them would lose every owner.
func openSource(path string) (*inspect.Folder, error) {
	source, err := inspect.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the storage folder: %w", err)
	}
	_, err = source.Lstat(disk.StateDir)
	switch {
	case source.Complete:
		return source, nil
	case errors.Is(err, fs.ErrNotExist):
		err = fmt.Errorf("%s has no %s, so Drupe has never opened it; check STORAGE_PATH and that it is mounted. "+
			"Copy an Almond folder with cp -a, or start Drupe on it first", path, disk.StateDir)
	case source.Running:
		err = fmt.Errorf("the server on %s has not written all its records to %s yet; try again in a few minutes. "+
			"If it is an older version, stop it for the backup or upgrade it", path, recordlog.Dir)
	default:
		err = fmt.Errorf("the index of %s is missing, damaged or unreadable; start the server there once, so that it is rebuilt", path)
	}
	return nil, errors.Join(err, source.Close())
}

// copyAll copies the blobs, and the other files both before and after them. So a blob that moves
// into or out of quarantine meanwhile is found in one of the two places.
func (r *run) copyAll(ctx context.Context) error {
	if err := r.measure(ctx); err != nil {
		return err
	}
	stale, err := r.copyState(ctx)
	if err == nil {
		err = r.source.EachShard(ctx, func(s *inspect.Shard) error { return r.copyShard(ctx, s) })
	}
	if err == nil {
		_, err = r.copyState(ctx)
	}
	if err == nil {
		err = r.removeState(stale)
	}
	if err == nil && r.Progress != nil && r.done != r.total {
		r.Progress(r.done, r.done)
	}
	return err
}

// measure adds up the blobs that progress is reported against.
func (r *run) measure(ctx context.Context) error {
	if r.Progress == nil {
		return nil
	}
	return r.source.EachShard(ctx, func(s *inspect.Shard) error {
		for _, record := range s.Records {
			if record.State != blob.Missing && record.State != blob.Deleted {
				r.total = blob.AddUsage(r.total, blob.Usage{Bytes: record.Files[0].Size, Files: 1})
			}
		}
		return nil
	})
}

// advance reports progress.
func (r *run) advance(by blob.Usage) {
	if r.done = blob.AddUsage(r.done, by); r.Progress != nil {
		r.Progress(r.done, blob.Usage{Bytes: max(r.total.Bytes, r.done.Bytes), Files: max(r.total.Files, r.done.Files)})
	}
}

// fail counts and reports a file of the source that could not be copied.
func (r *run) fail(path string, err error) {
	if r.Result.Failed++; r.Options.Failed != nil {
		r.Options.Failed(path, err)
	}
}
