package s3

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
)

// probeKey is the object that a probe reads. It need not exist, since "no such key" also shows that
// the store is up.
const probeKey = ".drupe/probe"

// health tracks whether the bucket is up. It tells a store that is down from one that is only slow
// with a large transfer.
type health struct {
	// progress counts signs of life from the store: successful responses, and bytes that move.
	// inFlight is the number of calls and reads under way.
	progress, inFlight atomic.Int64
	// recentFailure is set when a request fails, and makes the monitor probe at its next tick.
	recentFailure atomic.Bool

	mu sync.Mutex // guards up and markDown
	// up is cancelled by markDown, with the failure as its cause, when the bucket is found down.
	// Both are replaced when the bucket is back.
	up       context.Context
	markDown context.CancelCauseFunc
}

// current returns a context that is cancelled when the bucket is found down or closed. While the
// bucket is down, the context is already cancelled.
func (h *health) current() context.Context {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.up
}

// Err returns nil while the bucket is up, and otherwise the failure that showed it to be down.
// After Close it returns an error too.
func (b *Bucket) Err() error { return context.Cause(b.health.current()) }

// whileUp returns a child of ctx that is also cancelled when the bucket is found down, or at once
// if it is down already. The caller must call release.
func (b *Bucket) whileUp(ctx context.Context) (_ context.Context, release func()) {
	up := b.health.current()
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(up, func() { cancel(context.Cause(up)) })
	if up.Err() != nil {
		cancel(context.Cause(up))
	}
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// monitor runs until Close, and probes the store at each tick if the bucket is down, a request has
// failed, or calls have waited a whole tick with no progress. Two ticks and a probe add up to
// Options.Timeout. A healthy bucket costs no request.
func (b *Bucket) monitor() {
	h, tick := &b.health, b.options.Timeout/8
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for progress, wasInFlight := int64(0), false; ; progress, wasInFlight = h.progress.Load(), h.inFlight.Load() > 0 {
		select {
		case <-ticker.C:
		case <-b.closing.Done():
			return
		}
		if silent := wasInFlight && h.inFlight.Load() > 0 && h.progress.Load() == progress; h.recentFailure.Swap(false) || silent || b.Err() != nil {
			b.probe(b.options.Timeout - 2*tick)
		}
	}
}

// probe reads probeKey, and marks the bucket as down or as up again by the result.
func (b *Bucket) probe(timeout time.Duration) {
	ctx, cancel := context.WithTimeoutCause(b.closing, timeout, errTimeout)
	defer cancel()
	h, progress := &b.health, b.health.progress.Load()
	err := retry(ctx, func(ctx context.Context) error {
		body, _, _, err := b.client.GetObject(ctx, b.options.Name, probeKey, minio.GetObjectOptions{})
		if err == nil {
			_ = body.Close()
		}
		return err
	})
	failure, failed := errors.AsType[*Failure](err)
	h.mu.Lock()
	defer h.mu.Unlock()
	switch down := h.up.Err() != nil; {
	case b.closing.Err() != nil:
	// The bucket is not down if it refused the probe, which may concern this key alone, or if other
	// requests made progress, since on a saturated link a probe can wait behind their data.
	case failed && failure.Fault != Refused && h.progress.Load() == progress:
		if h.markDown(failure); !down {
			b.options.Log.Error().Str("error", failure.Detail).Msg("the bucket is down; held blobs are served, and writes and misses get 503")
			b.transport.CloseIdleConnections()
		}
	case down:
		h.up, h.markDown = context.WithCancelCause(b.closing)
		b.options.Log.Info().Msg("the bucket is back")
	}
}
