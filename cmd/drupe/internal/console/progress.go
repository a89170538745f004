package console

import (
	"io"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
)

// maxLabel is the most characters of a label that are shown, which leaves room for the bar on a
// terminal of 80 columns.
const maxLabel = 22

// ProgressBar shows the progress of one task at a time on a terminal. It is safe for concurrent
// use.
type ProgressBar struct {
	// terminal is nil if the output is not a terminal.
	terminal io.Writer

	// mu guards the rest, since net/http reads an upload in a goroutine of its own.
	mu    sync.Mutex
	bar   *progressbar.ProgressBar
	label string
	total int64
}

// NewProgressBar returns a bar that draws on out. The bar draws nothing if out is not a terminal.
func NewProgressBar(out io.Writer) *ProgressBar {
	if !IsTerminal(out) {
		return &ProgressBar{}
	}
	return &ProgressBar{terminal: out}
}

// Show draws the bar at done of total bytes. A total of -1 means unknown, and a total of 0 draws
// nothing. A different label or total starts a new bar.
func (b *ProgressBar) Show(label string, done, total int64) {
	if b.terminal == nil || total == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if total > 0 {
		done = min(done, total) // what is counted may grow meanwhile
	}
	if b.bar == nil || label != b.label || total != b.total {
		b.erase()
		b.label, b.total = label, total
		b.bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(b.terminal), progressbar.OptionShowCount(),
			progressbar.OptionSetDescription(Shorten(Printable(label), maxLabel)), progressbar.OptionSetWidth(10),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionSetSpinnerChangeInterval(0),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	_ = b.bar.Set64(done)
}

// Callback returns a progress function that calls Show with the label.
func (b *ProgressBar) Callback(label string) func(done, total int64) {
	return func(done, total int64) { b.Show(label, done, total) }
}

// Clear erases the bar, so that a line can be printed. The next Show draws it again.
func (b *ProgressBar) Clear() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.erase()
}

// erase removes the bar from the terminal. The caller must hold mu.
func (b *ProgressBar) erase() {
	if b.bar != nil {
		_ = b.bar.Clear()
		b.bar = nil
	}
}
