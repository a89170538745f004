package upstream

import (
	"context"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

// hedge is a hedged request: a search for a replacement response that runs while the
// current one is too slow. The current response is still read meanwhile, and is kept if it
// recovers first.
type hedge struct {
	timer  *time.Timer
	cancel context.CancelFunc
	// found gets one value if the timer fires: the response to continue with, or nil.
	found chan *sourceResponse
}

// armHedge sets a timer that starts a hedged request if the coming read uses up the rest
// of hedgeDelay. It does nothing if a hedge exists, or the transfer has no retries left. A
// hedge that finds a response cancels the slow one.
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

// runHedge races the fallbacks, and last the slow source itself, for a response at the
// position. It returns nil if none gives one.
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

// reviewHedge is called after each successful read. It disarms a hedge that has not
// started. It stops one that has started if the current response has completed minProgress
// bytes, and switches to the hedge's response if there already is one.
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

// stopHedge cancels the hedged request and waits for it. It returns the response that the
// hedge found, which the caller must use or close, or nil. If the hedge had started,
// hedgeDelay doubles, up to timing.reconnect.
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
