package cluster

import (
	"cmp"
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// maxParallelRequests is how many requests to the bucket one job has under way.
const maxParallelRequests = 16

// Worker is background work that is done in rounds, which all who wait for one share.
type Worker struct {
	wanted chan struct{}

	mu   sync.Mutex // guards next
	next *Run
}

type Run struct {
	done chan struct{}
	err  error
}

func newWorker() *Worker {
	return &Worker{wanted: make(chan struct{}, 1), next: &Run{done: make(chan struct{})}}
}

// Trigger returns a round that has not begun.
func (w *Worker) Trigger() *Run {
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case w.wanted <- struct{}{}:
	default:
	}
	return w.next
}

func (run *Run) Wait(ctx context.Context) error {
	select {
	case <-run.done:
		return run.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// loop does a round when one is asked for, and after a rest with none, until ctx ends.
func (w *Worker) loop(ctx context.Context, interval time.Duration, work func(context.Context) error) {
	for {
		select {
		case <-w.wanted:
		case <-time.After(interval):
		case <-ctx.Done():
			return
		}
		w.mu.Lock()
		select {
		case <-w.wanted:
		default:
		}
		this := w.next
		w.next = &Run{done: make(chan struct{})}
		w.mu.Unlock()
		this.err = work(ctx)
		close(this.done)
	}
}

// parallelMap stops at the first failure.
func parallelMap[In, Out any](ctx context.Context, items []In, do func(context.Context, In) (Out, error)) ([]Out, error) {
	results := make([]Out, len(items))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxParallelRequests)
	for i, item := range items {
		group.Go(func() (err error) {
			if err = context.Cause(ctx); err == nil {
				results[i], err = do(ctx, item)
			}
			return err
		})
	}
	return results, group.Wait()
}

func ParallelEach[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	_, err := parallelMap(ctx, items, func(ctx context.Context, item In) (struct{}, error) { return struct{}{}, do(ctx, item) })
	return err
}

// parallelAll lets no failure cut the others short, and returns the first.
func parallelAll[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	failures, err := parallelMap(ctx, items, func(ctx context.Context, item In) (error, error) { return do(ctx, item), nil })
	return cmp.Or(append(failures, err)...)
}
