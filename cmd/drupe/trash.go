package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/alecthomas/kong"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// What to do about the uploads in a folder's trash, and in a bucket's.
const (
	evictionWarning   = "Until the limit is raised, new uploads evict old ones for good.\n"
	folderTrashAdvice = "To bring them back, raise the limit that removed them (MAX_TOTAL_SIZE, MAX_TOTAL_FILES or MAX_FILE_AGE_DAYS) and restart the server.\n" +
		evictionWarning +
		"They leave sooner if the disk is low. drupe trash --empty deletes them now."
	bucketTrashAdvice = "To bring them back, raise the limit that removed them (S3_MAX_TOTAL_SIZE or MAX_FILE_AGE_DAYS) and restart a node.\n" +
		evictionWarning +
		"drupe trash --empty deletes them now."
)

// trashCommand is "drupe trash", which shows or empties the trash.
type trashCommand struct {
	StoragePath config.FilePath       `type:"setting" placeholder:"DIR" preset:"./files" help:"The folder of blobs."`
	TrashHours  config.TrashHours     `type:"setting" placeholder:"HOURS" preset:"72" help:"The server's setting, which says until when an upload can come back."`
	Empty       bool                  `help:"Delete the uploads in the trash for good."`
	Bucket      config.BucketSettings `embed:""`
}

func (*trashCommand) Help() string {
	return "The trash has the uploads that a start removed because a limit was tighter than before. " +
		"A start with a looser limit brings them back. With the S3 settings, the bucket's trash is included. Servers may be running."
}

// Run prints a line for each upload in the trash and then the totals, or empties the trash.
func (c *trashCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	if err := config.LoadSubset(command, p, flags); err != nil {
		return err
	}
	switch missing := c.Bucket.Missing(); {
	case !c.Bucket.Enabled() && c.Bucket.S3Bucket == "":
		return c.runOnFolder(p.Stdout)
	case len(missing) > 0:
		return console.UsageError{Err: fmt.Errorf("the bucket's settings are incomplete; set %s", strings.Join(missing, ", "))}
	}
	// A node's folder has a trash only if it has held uploads of its own.
	hasTrash := false
	_ = cache.Trash(context.Background(), string(c.StoragePath), false, func(cache.TrashedBlob) { hasTrash = true })
	if hasTrash {
		if err := c.runOnFolder(p.Stdout); err != nil {
			return err
		}
	}
	return c.runOnBucket(p.Stdout)
}

func (c *trashCommand) runOnFolder(out io.Writer) error {
	report := &trashReport{out: out, keptFor: time.Duration(c.TrashHours), emptied: c.Empty}
	err := cache.Trash(context.Background(), string(c.StoragePath), c.Empty, report.add)
	if err == nil || report.total.Files > 0 {
		report.printTotals(console.Printable(console.AbsPath(string(c.StoragePath))), folderTrashAdvice)
	}
	if err != nil {
		return fmt.Errorf("STORAGE_PATH: %w", err)
	}
	return nil
}

func (c *trashCommand) runOnBucket(out io.Writer) error {
	bucket, err := openBucket(&c.Bucket, zerolog.Nop())
	if err != nil {
		return err
	}
	defer bucket.Close()
	report := &trashReport{out: out, keptFor: time.Duration(c.TrashHours), emptied: c.Empty}
	err = cache.BucketTrash(context.Background(), bucket, c.Empty, report.add)
	if err == nil || report.total.Files > 0 {
		report.printTotals(bucket.Address(), bucketTrashAdvice)
	}
	if errors.Is(err, cache.ErrUnavailable) {
		return withBucketAdvice(&c.Bucket, err)
	}
	return err
}

// trashReport prints and counts the uploads in the trash.
type trashReport struct {
	out     io.Writer
	keptFor time.Duration
	emptied bool
	total   cache.Usage
}

// add counts an upload and, unless the trash is being emptied, prints its line.
func (r *trashReport) add(b cache.TrashedBlob) {
	const row, minute = "%-64s  %9s  %-17s  %-17s  %s\n", "2006-01-02T15:04Z"
	r.total.Files++
	if r.total.Bytes += b.Size; r.emptied {
		return
	}
	if r.total.Files == 1 {
		fmt.Fprintf(r.out, row, "SHA-256", "SIZE", "TRASHED", "KEPT UNTIL", "TYPE")
	}
	since, until := "-", "-"
	if !b.Since.IsZero() {
		since, until = b.Since.UTC().Format(minute), b.Since.Add(r.keptFor).UTC().Format(minute)
	}
	fmt.Fprintf(r.out, row, b.Hash, bytesize.Format(b.Size), since, until, console.Printable(cmp.Or(b.Type, "-")))
}

// printTotals prints how much is or was in the trash of a place, and how to bring it back.
func (r *trashReport) printTotals(place, advice string) {
	noun := "uploads"
	if r.total.Files == 1 {
		noun = "upload"
	}
	amount := fmt.Sprintf("%d %s (%s)", r.total.Files, noun, bytesize.Format(r.total.Bytes))
	switch {
	case r.total.Files == 0:
		fmt.Fprintf(r.out, "the trash of %s is empty\n", place)
	case r.emptied:
		fmt.Fprintf(r.out, "deleted %s from the trash of %s\n", amount, place)
	default:
		fmt.Fprintf(r.out, "%s in the trash of %s\n", amount, place)
		fmt.Fprintf(r.out, "KEPT UNTIL assumes that the server has TRASH_HOURS=%g; if it has not, give --trash-hours.\n", r.keptFor.Hours())
		fmt.Fprintln(r.out, advice)
	}
}
