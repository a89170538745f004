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

// verifyCommand is "drupe verify", which hashes every blob in the local store.
type verifyCommand struct {
	StoragePath config.FilePath `type:"setting" placeholder:"DIR" preset:"./files" help:"The folder of blobs."`
	Repair      bool            `help:"Move the damaged files to the folder damaged/ in it."`
}

func (*verifyCommand) Help() string {
	return "A server may be running on the folder. The exit code is 1 if damaged or unreadable files are left in place, or an upload's file is missing. " +
		"An upload whose file was set aside is named as waiting to be healed, and does not change the exit code."
}

// Run hashes every blob and prints the damage and a summary. It returns an error if a file could
// not be read, is missing, or is damaged and was not set aside.
func (c *verifyCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	if err := config.LoadSubset(command, p, flags); err != nil {
		return err
	}
	ctx, stopSignals := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stopSignals()

	report := &verifyReport{Process: p, bar: console.NewProgressBar(p.Stderr)}
	options := cache.CheckOptions{Path: string(c.StoragePath), Repair: c.Repair, Found: report.printDamage, Missing: report.printMissing}
	if console.IsTerminal(p.Stderr) {
		options.Progress = report.showProgress
	}
	checked, err := cache.Check(ctx, options)
	report.bar.Clear()
	if errors.Is(err, context.Canceled) {
		return fmt.Errorf("stopped after %d files", checked.Files)
	}
	if err != nil {
		return fmt.Errorf("STORAGE_PATH: %w", err)
	}
	var missingCount string
	var missing error
	if report.missing > 0 {
		missingCount = fmt.Sprintf(", %d missing", report.missing)
		missing = errors.New("some uploads have no file; put each file back, upload it again, or delete the blob with drupe rm as its owner or an admin")
	}
	fmt.Fprintf(p.Stdout, "checked %d files (%s) in %s: %d damaged, %d set aside, %d unreadable%s\n", checked.Files,
		bytesize.Format(checked.Bytes), console.Printable(console.AbsPath(options.Path)), report.damaged, report.moved, report.unreadable, missingCount)
	switch {
	case report.damaged > report.moved && !c.Repair:
		return errors.Join(errors.New("the store has damaged files; drupe verify --repair sets them aside"), missing)
	case report.damaged > report.moved || report.unreadable > 0:
		return errors.Join(errors.New("some files could not be read or set aside"), missing)
	}
	return missing
}

// verifyReport prints the progress of drupe verify, and prints and counts the bad files.
type verifyReport struct {
	console.Process
	bar                                 *console.ProgressBar
	damaged, moved, unreadable, missing int
}

func (r *verifyReport) showProgress(done, total cache.Usage) {
	r.bar.Show(fmt.Sprintf("hashing %d files", total.Files), done.Bytes, total.Bytes)
}

// printDamage prints a line for one damaged or unreadable file, and counts the file.
func (r *verifyReport) printDamage(d cache.Damage) {
	line := fmt.Sprintf("unreadable: %s: %v", d.Path, d.Err)
	switch {
	case d.Mismatch && d.MovedTo != "":
		line = fmt.Sprintf("damaged: %s: moved to %s", d.Path, d.MovedTo)
		r.moved++
	case d.Mismatch && d.Err != nil:
		line = fmt.Sprintf("damaged: %s: not moved: %v", d.Path, d.Err)
	case d.Mismatch:
		line = "damaged: " + d.Path
	default:
		r.unreadable++
	}
	if d.Mismatch {
		r.damaged++
	}
	r.bar.Clear()
	fmt.Fprintln(r.Stdout, console.Printable(line))
}

// printMissing prints a line for an upload that has no file, and counts it unless it is waiting to
// be healed. A user who may read the blobs but not the records gets a warning, and the same exit code
// as if none were missing.
func (r *verifyReport) printMissing(path string, err error) {
	switch r.bar.Clear(); {
	case path == "":
		r.PrintMessage(fmt.Sprintf("cannot look for missing files: %v", err))
	case err != nil:
		fmt.Fprintln(r.Stdout, console.Printable("waiting to be healed: "+path))
	default:
		r.missing++
		fmt.Fprintln(r.Stdout, console.Printable("missing: "+path))
	}
}
