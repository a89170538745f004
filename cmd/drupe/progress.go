package main

import (
	"io"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
)

// maxLabel leaves the bar room on a terminal of 80 columns.
const maxLabel = 22

// progressBar draws on a terminal, and on nothing else.
type progressBar struct {
	terminal io.Writer

	// mu guards the rest, since net/http reads an upload in a goroutine of its own.
	mu    sync.Mutex
	drawn *progressbar.ProgressBar
	label string
	total int64
}

func newProgressBar(out io.Writer) *progressBar {
	if !isTerminal(out) {
		return &progressBar{}
	}
	return &progressBar{terminal: out}
}

// show takes a total of -1 for one that is not known.
func (b *progressBar) show(label string, done, total int64) {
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
			progressbar.OptionSetDescription(shorten(printable(label), maxLabel)), progressbar.OptionSetWidth(10),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionSetSpinnerChangeInterval(0),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	_ = b.drawn.Set64(done)
}

// labelled is show for one piece of work.
func (b *progressBar) labelled(label string) func(done, total int64) {
	return func(done, total int64) { b.show(label, done, total) }
}

// clear makes room for a line. The bar comes back when it is next shown.
func (b *progressBar) clear() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.erase()
}

func (b *progressBar) erase() {
	if b.drawn != nil {
		_ = b.drawn.Clear()
		b.drawn = nil
	}
}

func shorten(text string, length int) string {
	if runes := []rune(text); len(runes) > length {
		return string(runes[:length-3]) + "..."
	}
	return text
}
