package cache

import (
	"cmp"
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// requestsAtOnce is how many requests to the bucket one job has under way.
const requestsAtOnce = 16

// chore is background work that is done in rounds, which all who wait for one share.
type chore struct {
	wanted chan struct{}

	mu   sync.Mutex // guards next
	next *round
}

type round struct {
	done chan struct{}
	err  error
}

func newChore() *chore {
	return &chore{wanted: make(chan struct{}, 1), next: &round{done: make(chan struct{})}}
}

// ask returns a round that has not begun.
func (c *chore) ask() *round {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case c.wanted <- struct{}{}:
	default:
	}
	return c.next
}

func (r *round) wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// run does a round when one is asked for, and after a rest with none, until ctx ends.
func (c *chore) run(ctx context.Context, rest time.Duration, work func(context.Context) error) {
	for {
		select {
		case <-c.wanted:
		case <-time.After(rest):
		case <-ctx.Done():
			return
		}
		c.mu.Lock()
		select {
		case <-c.wanted:
		default:
		}
		this := c.next
		c.next = &round{done: make(chan struct{})}
		c.mu.Unlock()
		this.err = work(ctx)
		close(this.done)
	}
}

// mapAtOnce stops at the first failure.
func mapAtOnce[In, Out any](ctx context.Context, items []In, do func(context.Context, In) (Out, error)) ([]Out, error) {
	results := make([]Out, len(items))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(requestsAtOnce)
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

func eachAtOnce[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	_, err := mapAtOnce(ctx, items, func(ctx context.Context, item In) (struct{}, error) { return struct{}{}, do(ctx, item) })
	return err
}

// allAtOnce lets no failure cut the others short, and returns the first.
func allAtOnce[In any](ctx context.Context, items []In, do func(context.Context, In) error) error {
	failures, err := mapAtOnce(ctx, items, func(ctx context.Context, item In) (error, error) { return do(ctx, item), nil })
	return cmp.Or(append(failures, err)...)
}
