package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// backupCommand is "drupe backup", which makes or updates a copy of the storage folder.
type backupCommand struct {
	Dir         string            `arg:"" name:"DIR" help:"A new or empty folder, or an earlier backup of this store."`
	StoragePath config.FilePath   `type:"setting" placeholder:"DIR" preset:"./files" help:"The folder of blobs."`
	S3Bucket    config.BucketName `name:"s3-bucket" alias:"ALMOND_S3_BUCKET" type:"setting" placeholder:"NAME" help:"The server's setting. If it is set, a warning says that the bucket is not copied."`
}

func (*backupCommand) Help() string {
	return "A server may be running on the storage folder. A second run copies only what is new, and removes what has left the store. " +
		"The backup is itself a storage folder, and has the ACME keys and the private links, so keep it private. " +
		"The exit code is 1 if anything could not be copied, or the store has lost owners that the backup knows."
}

// Run updates the backup and prints a summary. It returns an error if anything was not copied.
func (c *backupCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	if err := config.LoadSubset(command, p, flags); err != nil {
		return err
	}
	if c.Dir == "" {
		return console.UsageError{Err: errors.New("DIR is empty; name the folder for the backup")}
	}
	if c.S3Bucket != "" {
		p.PrintMessage(fmt.Sprintf("only the storage folder is copied, and not the bucket %s, which has the uploads; back that up too", c.S3Bucket))
	}
	ctx, stopSignals := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stopSignals()

	report := newCopyReport(p, "copying")
	result, err := cache.Backup(ctx, cache.BackupOptions{
		From: string(c.StoragePath), To: c.Dir, Progress: report.showProgress, Failed: report.printFailure,
	})
	report.bar.Clear()
	if err == nil || result != (cache.BackupResult{}) {
		fmt.Fprintf(p.Stdout, "copied %d blobs (%s) to %s: %d were there already, %d removed, %d failed\n", result.Copied.Files,
			bytesize.Format(result.Copied.Bytes), console.Printable(console.AbsPath(c.Dir)), result.Present.Files, result.Removed.Files, result.Failed)
	}
	switch {
	case ctx.Err() != nil && err != nil:
		return errors.New("stopped; run drupe backup again to go on")
	case err == nil && result.Failed > 0:
		return errors.New("some files could not be copied; drupe verify names the uploads that are damaged, missing or waiting to be healed.\n" +
			"Put each file back (from the backup, if it has a good copy), upload it again, or delete the blob with drupe rm")
	}
	return err
}
