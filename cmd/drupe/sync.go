package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// syncCommand is "drupe sync", which copies the local store's uploads into the bucket.
type syncCommand struct {
	StoragePath config.FilePath       `type:"setting" placeholder:"DIR" preset:"./files" help:"The folder of blobs."`
	Bucket      config.BucketSettings `embed:""`
}

func (*syncCommand) Help() string {
	return "Stop the server on the folder first. The folder keeps its blobs, and a second run copies only what is new. " +
		"The exit code is 1 if anything could not be copied."
}

func (c *syncCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	if err := config.LoadSubset(command, p, flags); err != nil {
		return err
	}
	if missing := c.Bucket.Missing(); len(missing) > 0 {
		return console.UsageError{Err: fmt.Errorf("there is no bucket to copy to; set %s", strings.Join(missing, ", "))}
	}
	bucket, err := openBucket(&c.Bucket, zerolog.Nop())
	if err != nil {
		return err
	}
	defer bucket.Close()
	ctx, stopSignals := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stopSignals()

	report := newCopyReport(p, "syncing")
	result, err := cache.Sync(ctx, cache.SyncOptions{
		Path: string(c.StoragePath), Bucket: bucket, Progress: report.showProgress,
		Failed: func(h cache.Hash, err error) { report.printFailure(h.String(), err) },
		Log:    newLogger(p.Stderr, "", zerolog.WarnLevel),
	})
	report.bar.Clear()
	if err == nil || result != (cache.SyncResult{}) {
		fmt.Fprintf(p.Stdout, "copied %d blobs (%s) and %d blocks or bans to %s: %d were there already, %d are deleted, blocked or expired, %d failed\n",
			result.Copied.Files, bytesize.Format(result.Copied.Bytes), result.Bars, bucket.Address(), result.Present.Files, result.Gone.Files, result.Failed.Files)
	}
	switch {
	case ctx.Err() != nil && err != nil:
		return errors.New("stopped; run drupe sync again to go on")
	case errors.Is(err, cache.ErrUnavailable):
		return fmt.Errorf("%w; then run drupe sync again", withBucketAdvice(&c.Bucket, err))
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("STORAGE_PATH: %w", err)
	case err != nil:
		return withFolderAdvice(err, string(c.StoragePath))
	case result.Failed.Files > 0:
		return errors.New("some blobs could not be copied; drupe verify checks the folder")
	}
	return nil
}
