package upstream

import (
	"context"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

// relief looks for another answer beside one that has fallen behind, which goes
// on meanwhile and keeps its place if it recovers first.
type relief struct {
	timer  *time.Timer
	cancel context.CancelFunc
	// found gets one value if the timer fires: the answer to go on with, or nil.
	found chan *answer
}

// callForRelief has relief start if the coming read uses up the transfer's patience.
func (t *transfer) callForRelief() {
	if t.relief != nil || t.strikes >= maxStrikes {
		return
	}
	ctx, cancel := context.WithCancel(t.ctx)
	behind, at := t.current, t.position()
	r := &relief{cancel: cancel, found: make(chan *answer, 1)}
	r.timer = time.AfterFunc(t.patience-behind.pace.waited, func() {
		next := t.findRelief(ctx, behind.from, at)
		if r.found <- next; next != nil {
			behind.cancel(errSuperseded)
		}
	})
	t.relief = r
}

func (t *transfer) findRelief(ctx context.Context, behind source, at position) *answer {
	timing, try := t.fetcher.timing, at.attempt(t)
	// Asking the same source again helps only if the connection is to blame, so it can wait.
	again := time.Now().Add(timing.reconnect)
	line := t.fallbacks()
	line.putLast(behind)
	next, _ := race(ctx, line, timing.hedge, func(ctx context.Context, from source, alive func()) (*answer, error) {
		if from.base == behind.base {
			if err := pause.For(ctx, time.Until(again)); err != nil {
				return nil, err
			}
		}
		return try(ctx, from, alive)
	})
	return next
}

// reviewRelief follows a read that brought bytes.
func (t *transfer) reviewRelief() {
	switch r := t.relief; {
	case r == nil:
	case r.timer.Stop():
		r.cancel()
		t.relief = nil
	case t.current.pace == pace{}:
		if next := t.endRelief(); next != nil {
			t.adopt(next)
		}
	}
}

// endRelief returns the answer that relief has found, if any.
func (t *transfer) endRelief() *answer {
	r := t.relief
	if r == nil {
		return nil
	}
	t.relief = nil
	if r.cancel(); r.timer.Stop() {
		return nil
	}
	// On a slow link every source falls behind, and trying them all the time makes it slower.
	t.patience = min(2*t.patience, t.fetcher.timing.reconnect)
	return <-r.found
}
