package scrub

import (
	"context"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// minWork is how long the scrub works before it pauses, so that small files share a pause.
	minWork = 5 * time.Millisecond
	// After working, the scrub pauses for as long again, or busyFactor times as long if a client has read
	// within busyTime. So it takes at most half of the time, or a twentieth, and never none.
	busyFactor = 19
	busyTime   = time.Second
	// maxPause bounds a pause after work that was mostly waiting, such as for a slow commit.
	maxPause = 10 * time.Second
)

// pacer makes the pauses by which the scrub leaves the disk and the processor to readers. Only the
// scrub's goroutine uses it.
type pacer struct {
	takeReads func() int
	// resumed is when the work since the last pause began, and lastRead when a read was last noticed.
	resumed, lastRead time.Time
}

// resume marks the start of work after a wait.
func (p *pacer) resume() { p.resumed = time.Now() }

// pause sleeps in proportion to the work since the last pause, and returns ctx's error if that has
// ended. With hurry it takes no account of readers.
func (p *pacer) pause(ctx context.Context, hurry bool) error {
	worked := time.Since(p.resumed)
	if worked < minWork {
		return ctx.Err()
	}
	if p.takeReads() > 0 {
		p.lastRead = time.Now()
	}
	if !hurry && time.Since(p.lastRead) < busyTime {
		worked *= busyFactor
	}
	defer p.resume()
	return pause.For(ctx, min(worked, maxPause))
}
