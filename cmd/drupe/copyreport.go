package main

import (
	"fmt"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// progressInterval is the time between progress lines when stderr is not a terminal.
const progressInterval = 5 * time.Second

// copyReport prints the progress and the failures of drupe sync and drupe backup on stderr.
type copyReport struct {
	console.Process
	// verb labels the bar, as in "copying 12 blobs".
	verb        string
	bar         *console.ProgressBar
	lastPrinted time.Time
	finished    bool
}

func newCopyReport(p console.Process, verb string) *copyReport {
	return &copyReport{Process: p, verb: verb, bar: console.NewProgressBar(p.Stderr)}
}

// showProgress draws a bar on a terminal. Elsewhere it prints a line every progressInterval, and
// one when the total is first reached.
func (r *copyReport) showProgress(done, total cache.Usage) {
	last := done.Files == total.Files && !r.finished
	if console.IsTerminal(r.Stderr) {
		r.bar.Show(fmt.Sprintf("%s %d blobs", r.verb, total.Files), done.Bytes, total.Bytes)
	} else if time.Since(r.lastPrinted) >= progressInterval || last {
		r.lastPrinted, r.finished = time.Now(), r.finished || last
		r.PrintMessage(fmt.Sprintf("%d of %d blobs, %s of %s", done.Files, total.Files, bytesize.Format(done.Bytes), bytesize.Format(total.Bytes)))
	}
}

// printFailure names a blob or a file that could not be copied.
func (r *copyReport) printFailure(name string, err error) {
	r.bar.Clear()
	r.PrintMessage(fmt.Sprintf("%s is not copied: %v", name, err))
}
