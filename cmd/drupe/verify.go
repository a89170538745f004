package main

import (
	"context"
	"errors"
	"fmt"
	"io"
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
	return "A server may be running on the folder. The exit code is 1 if damaged or unreadable files are left in place."
}

// Run hashes every blob and prints the damage and a summary. It returns an error if a file could
// not be read, or is damaged and was not set aside.
func (c *verifyCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	if err := config.LoadSubset(command, p, flags); err != nil {
		return err
	}
	ctx, stopSignals := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stopSignals()

	report := &verifyReport{out: p.Stdout, bar: console.NewProgressBar(p.Stderr)}
	options := cache.CheckOptions{Path: string(c.StoragePath), Repair: c.Repair, Found: report.printDamage}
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
	fmt.Fprintf(p.Stdout, "checked %d files (%s) in %s: %d damaged, %d set aside, %d unreadable\n", checked.Files,
		bytesize.Format(checked.Bytes), console.Printable(console.AbsPath(options.Path)), report.damaged, report.moved, report.unreadable)
	switch {
	case report.damaged > report.moved && !c.Repair:
		return errors.New("the store has damaged files; drupe verify --repair sets them aside")
	case report.damaged > report.moved || report.unreadable > 0:
		return errors.New("some files could not be read or set aside")
	}
	return nil
}

// verifyReport prints the progress of drupe verify, and prints and counts the bad files.
type verifyReport struct {
	out                        io.Writer
	bar                        *console.ProgressBar
	damaged, moved, unreadable int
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
	fmt.Fprintln(r.out, console.Printable(line))
}
