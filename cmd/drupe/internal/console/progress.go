package console

import (
	"io"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
)

// maxLabel leaves the bar room on a terminal of 80 columns.
const maxLabel = 22

// progressBar draws on a terminal, and on nothing else.
type ProgressBar struct {
	terminal io.Writer

	// mu guards the rest, since net/http reads an upload in a goroutine of its own.
	mu    sync.Mutex
	drawn *progressbar.ProgressBar
	label string
	total int64
}

func NewProgressBar(out io.Writer) *ProgressBar {
	if !IsTerminal(out) {
		return &ProgressBar{}
	}
	return &ProgressBar{terminal: out}
}

// show takes a total of -1 for one that is not known.
func (b *ProgressBar) Show(label string, done, total int64) {
	if b.terminal == nil || total == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if total > 0 {
		done = min(done, total) // what is counted may grow meanwhile
	}
	if b.drawn == nil || label != b.label || total != b.total {
		b.erase()
		b.label, b.total = label, total
		b.drawn = progressbar.NewOptions64(total, progressbar.OptionSetWriter(b.terminal), progressbar.OptionShowCount(),
			progressbar.OptionSetDescription(Shorten(Printable(label), maxLabel)), progressbar.OptionSetWidth(10),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionSetSpinnerChangeInterval(0),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	_ = b.drawn.Set64(done)
}

// labelled is show for one piece of work.
func (b *ProgressBar) Callback(label string) func(done, total int64) {
	return func(done, total int64) { b.Show(label, done, total) }
}

// clear makes room for a line. The bar comes back when it is next shown.
func (b *ProgressBar) Clear() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.erase()
}

func (b *ProgressBar) erase() {
	if b.drawn != nil {
		_ = b.drawn.Clear()
		b.drawn = nil
	}
}
