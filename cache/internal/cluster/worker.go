package cluster

import (
	"cmp"
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// maxParallelRequests is how many requests to the bucket one job may have under way.
const maxParallelRequests = 16

// Worker runs one background job over and over: when it is triggered, and otherwise at an
// interval. All who trigger it before a run begins wait for that same run.
type Worker struct {
	wanted chan struct{}

	mu   sync.Mutex // guards next
	next *Run
}

// Run is one execution of a Worker's job.
type Run struct {
	done chan struct{}
	err  error
}

func newWorker() *Worker {
	return &Worker{wanted: make(chan struct{}, 1), next: &Run{done: make(chan struct{})}}
}

// Trigger asks for the job to run soon. It returns a run that has not begun yet, and so
// will see all that happened before the call.
func (w *Worker) Trigger() *Run {
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case w.wanted <- struct{}{}:
	default:
	}
	return w.next
}

// Wait waits for the run to end and returns its error, or the cause of ctx if that ends
// first.
func (run *Run) Wait(ctx context.Context) error {
	select {
	case <-run.done:
		return run.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// loop runs work whenever the worker is triggered, or has been idle for interval, until ctx
// ends.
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

// parallelMap calls do for each item, maxParallelRequests at a time, and returns the
// results in order. The first error cancels the other calls.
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

// ParallelEach calls do for each item, maxParallelRequests at a time. The first error
// cancels the other calls.
func ParallelEach[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	_, err := parallelMap(ctx, items, func(ctx context.Context, item In) (struct{}, error) { return struct{}{}, do(ctx, item) })
	return err
}

// parallelAll calls do for each item, maxParallelRequests at a time. An error cancels
// nothing, and that of the earliest item is returned.
func parallelAll[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	failures, err := parallelMap(ctx, items, func(ctx context.Context, item In) (error, error) { return do(ctx, item), nil })
	return cmp.Or(append(failures, err)...)
}
