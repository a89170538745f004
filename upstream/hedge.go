package upstream

import (
	"context"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

// relief looks for another answer beside one that has fallen behind, which goes
// on meanwhile and keeps its place if it recovers first.
type hedge struct {
	timer  *time.Timer
	cancel context.CancelFunc
	// found gets one value if the timer fires: the answer to go on with, or nil.
	found chan *sourceResponse
}

// callForRelief has relief start if the coming read uses up the transfer's patience.
func (t *transfer) armHedge() {
	if t.hedge != nil || t.retries >= maxRetries {
		return
	}
	ctx, cancel := context.WithCancel(t.ctx)
	slow, at := t.current, t.position()
	h := &hedge{cancel: cancel, found: make(chan *sourceResponse, 1)}
	h.timer = time.AfterFunc(t.hedgeDelay-slow.meter.waited, func() {
		next := t.runHedge(ctx, slow.from, at)
		if h.found <- next; next != nil {
			slow.cancel(errSuperseded)
		}
	})
	t.hedge = h
}

func (t *transfer) runHedge(ctx context.Context, slow source, at position) *sourceResponse {
	timing, try := t.fetcher.timing, at.attempt(t)
	// Asking the same source again helps only if the connection is to blame, so it can wait.
	again := time.Now().Add(timing.reconnect)
	order := t.fallbacks()
	order.putLast(slow)
	next, _ := race(ctx, order, timing.hedge, func(ctx context.Context, from source, onProgress func()) (*sourceResponse, error) {
		if from.base == slow.base {
			if err := pause.For(ctx, time.Until(again)); err != nil {
				return nil, err
			}
		}
		return try(ctx, from, onProgress)
	})
	return next
}

// reviewRelief follows a read that brought bytes.
func (t *transfer) reviewHedge() {
	switch h := t.hedge; {
	case h == nil:
	case h.timer.Stop():
		h.cancel()
		t.hedge = nil
	case t.current.meter == rateMeter{}:
		if next := t.stopHedge(); next != nil {
			t.switchTo(next)
		}
	}
}

// endRelief returns the answer that relief has found, if any.
func (t *transfer) stopHedge() *sourceResponse {
	h := t.hedge
	if h == nil {
		return nil
	}
	t.hedge = nil
	if h.cancel(); h.timer.Stop() {
		return nil
	}
	// On a slow link every source falls behind, and trying them all the time makes it slower.
	t.hedgeDelay = min(2*t.hedgeDelay, t.fetcher.timing.reconnect)
	return <-h.found
}
