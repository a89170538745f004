package cache

import (
	"cmp"
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// maxParallelRequests is how many requests to the bucket one job has under way.
const maxParallelRequests = 16

// worker is background work that is done in rounds, which all who wait for one share.
type worker struct {
	wanted chan struct{}

	mu   sync.Mutex // guards next
	next *workerRun
}

type workerRun struct {
	done chan struct{}
	err  error
}

func newWorker() *worker {
	return &worker{wanted: make(chan struct{}, 1), next: &workerRun{done: make(chan struct{})}}
}

// trigger returns a round that has not begun.
func (c *worker) trigger() *workerRun {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case c.wanted <- struct{}{}:
	default:
	}
	return c.next
}

func (r *workerRun) wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// loop does a round when one is asked for, and after a rest with none, until ctx ends.
func (c *worker) loop(ctx context.Context, interval time.Duration, work func(context.Context) error) {
	for {
		select {
		case <-c.wanted:
		case <-time.After(interval):
		case <-ctx.Done():
			return
		}
		c.mu.Lock()
		select {
		case <-c.wanted:
		default:
		}
		this := c.next
		c.next = &workerRun{done: make(chan struct{})}
		c.mu.Unlock()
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

func parallelEach[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	_, err := parallelMap(ctx, items, func(ctx context.Context, item In) (struct{}, error) { return struct{}{}, do(ctx, item) })
	return err
}

// parallelAll lets no failure cut the others short, and returns the first.
func parallelAll[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	failures, err := parallelMap(ctx, items, func(ctx context.Context, item In) (error, error) { return do(ctx, item), nil })
	return cmp.Or(append(failures, err)...)
}
