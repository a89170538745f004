package upstream

import (
	"context"
	"errors"
	"io"
	"time"
)

// lastChance is how long the other sources have once one has said that the blob
// is too large. It may be lying, but far more often it is right.
const lastChance = time.Second

// attempt tries one source until ctx ends. It calls alive to say that the source is
// getting somewhere. What it returns must outlive ctx.
type attempt[T io.Closer] func(ctx context.Context, from source, alive func()) (T, error)

// outcome is how one step of a race ended.
type outcome[T io.Closer] struct {
	step    int
	won     bool
	value   T
	err     error
	sources []source
}

// race returns the first success. It takes the next step when the one before has
// failed, or beside it when all have been silent for the hedge time. It returns
// only once it has stopped the others.
func race[T io.Closer](ctx context.Context, line *lineup, hedge time.Duration, try attempt[T]) (none T, err error) {
	ctx, cancel := context.WithCancel(ctx)
	outcomes, signs := make(chan outcome[T]), make(chan struct{}, 1)
	var started, running int
	defer func() {
		for cancel(); running > 0; running-- {
			if late := <-outcomes; late.won {
				_ = late.value.Close()
			}
		}
	}()
	alive := func() {
		select {
		case signs <- struct{}{}:
		default:
		}
	}
	silence := time.NewTimer(hedge)
	defer silence.Stop()
	takeStep := func() {
		if len(line.steps) == 0 {
			return
		}
		next := line.steps[0]
		line.steps = line.steps[1:]
		started++
		running++
		silence.Reset(hedge)
		go func(o outcome[T]) {
			if next.lookUp != nil {
				o.sources = next.lookUp(ctx)
			} else {
				o.value, o.err = try(ctx, next.from, alive)
				o.won = o.err == nil
			}
			outcomes <- o
		}(outcome[T]{step: started})
	}

	var failed failures
	var timeUp <-chan time.Time
	for takeStep(); running > 0; {
		select {
		case <-signs:
			silence.Reset(hedge)
		case <-silence.C:
			takeStep()
		case <-timeUp:
			return none, failed
		case o := <-outcomes:
			if running--; o.won {
				return o.value, nil
			}
			if ctx.Err() != nil {
				return none, ctx.Err()
			}
			if o.err != nil {
				failed = append(failed, o.err)
			}
			if timeUp == nil && errors.Is(o.err, ErrTooLarge) {
				timeUp = time.After(lastChance)
			}
			if line.insert(o.sources); o.step == started || running == 0 || len(o.sources) > 0 {
				takeStep()
			}
		}
	}
	return none, failed
}
