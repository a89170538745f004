package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// trashCommand is "drupe trash", which shows or empties the trash.
type trashCommand struct {
	StoragePath config.FilePath   `type:"setting" placeholder:"DIR" preset:"./files" help:"The folder of blobs."`
	TrashHours  config.TrashHours `type:"setting" placeholder:"HOURS" preset:"72" help:"The server's setting, which says until when an upload can come back."`
	Empty       bool              `help:"Delete the uploads in the trash for good."`
}

func (*trashCommand) Help() string {
	return "The trash has the uploads that a start removed because a limit was tighter than before. " +
		"A start with a looser limit brings them back. A server may be running on the folder."
}

// Run prints a line for each upload in the trash and then the totals, or empties the trash.
func (c *trashCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	if err := config.LoadSubset(command, p, flags); err != nil {
		return err
	}
	report := &trashReport{out: p.Stdout, keptFor: time.Duration(c.TrashHours), emptied: c.Empty}
	err := cache.Trash(context.Background(), string(c.StoragePath), c.Empty, report.add)
	if err == nil || report.total.Files > 0 {
		report.printTotals(console.Printable(console.AbsPath(string(c.StoragePath))))
	}
	if err != nil {
		return fmt.Errorf("STORAGE_PATH: %w", err)
	}
	return nil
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
func (r *trashReport) printTotals(place string) {
	amount := fmt.Sprintf("%d uploads (%s)", r.total.Files, bytesize.Format(r.total.Bytes))
	switch {
	case r.total.Files == 0:
		fmt.Fprintf(r.out, "the trash of %s is empty\n", place)
	case r.emptied:
		fmt.Fprintf(r.out, "deleted %s from the trash of %s\n", amount, place)
	default:
		fmt.Fprintf(r.out, "%s in the trash of %s\n", amount, place)
		fmt.Fprintln(r.out, "To bring them back, raise the limit that removed them (MAX_TOTAL_SIZE, MAX_TOTAL_FILES or MAX_FILE_AGE_DAYS) and restart the server.")
		fmt.Fprintln(r.out, "They leave sooner if the disk is low. drupe trash --empty deletes them now.")
	}
}
