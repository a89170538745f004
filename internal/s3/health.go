package s3

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
)

// probeKey need not exist. Being told so is an answer.
const probeKey = ".drupe/probe"

// health tells a store that is down from one that is slow with a large transfer.
type health struct {
	// heard counts signs of life, and waiting the calls and reads under way.
	heard, waiting atomic.Int64
	suspect        atomic.Bool

	mu sync.Mutex // guards up and fail
	// up ends, with the reason, when the bucket is found down. It is replaced when that is back.
	up   context.Context
	fail context.CancelCauseFunc
}

func (h *health) current() context.Context {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.up
}

// Err is nil unless the bucket is down.
func (b *Bucket) Err() error { return context.Cause(b.health.current()) }

// whileUp returns a context that also ends when the bucket is found down.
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

// watch probes while the bucket is down, after a failure, and when calls have heard nothing for
// a tick. Two ticks and a probe make up the patience. A bucket that is well costs no request.
func (b *Bucket) watch() {
	h, tick := &b.health, b.options.Patience/8
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for heard, waited := int64(0), false; ; heard, waited = h.heard.Load(), h.waiting.Load() > 0 {
		select {
		case <-ticker.C:
		case <-b.closing.Done():
			return
		}
		if silent := waited && h.waiting.Load() > 0 && h.heard.Load() == heard; h.suspect.Swap(false) || silent || b.Err() != nil {
			b.probe(b.options.Patience - 2*tick)
		}
	}
}

func (b *Bucket) probe(patience time.Duration) {
	ctx, cancel := context.WithTimeoutCause(b.closing, patience, errSilent)
	defer cancel()
	h, heard := &b.health, b.health.heard.Load()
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
	// A refusal may be of this key alone, and behind a full link a probe waits while data moves.
	case failed && failure.Fault != Refused && h.heard.Load() == heard:
		if h.fail(failure); !down {
			b.options.Log.Error().Str("error", failure.Detail).Msg("the bucket is down; held blobs are served, and writes and misses get 503")
			b.transport.CloseIdleConnections()
		}
	case down:
		h.up, h.fail = context.WithCancelCause(b.closing)
		b.options.Log.Info().Msg("the bucket is back")
	}
}
