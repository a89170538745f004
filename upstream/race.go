package upstream

import (
	"context"
	"errors"
	"io"
	"time"
)

// tooLargeGrace is how long a race waits for the other sources once one has said that the
// blob is too large. That source may be lying, but far more often it is right.
const tooLargeGrace = time.Second

// attempt tries one source until ctx ends. It calls onProgress whenever the source makes
// progress, which delays the start of the next candidate. The value that it returns must
// stay usable after ctx ends.
type attempt[T io.Closer] func(ctx context.Context, from source, onProgress func()) (T, error)

// outcome is the result of one candidate in a race: a value or an error from a source, or
// the sources that an author's look-up found.
type outcome[T io.Closer] struct {
	// number is the candidate's place in the order of starting, from 1.
	number int
	// won is set if the source gave a value. Several candidates may do so: the race returns the
	// first value, and closes the others.
	won     bool
	value   T
	err     error
	sources []source
}

// race tries the candidates in order, and returns the first success. It starts the next
// candidate when the latest has failed, or in parallel when all have been silent for the
// hedge time. It gives up tooLargeGrace after the first ErrTooLarge. If none succeeds, the
// error is a raceError, or ctx's. It returns only once it has stopped the other attempts
// and closed their values.
func race[T io.Closer](ctx context.Context, order *candidates, hedge time.Duration, try attempt[T]) (none T, err error) {
	if len(order.pending) == 1 && order.pending[0].lookUp == nil {
		return tryAlone(ctx, order, try)
	}
	ctx, cancel := context.WithCancel(ctx)
	outcomes, progressed := make(chan outcome[T]), make(chan struct{}, 1)
	var started, running int
	defer func() {
		for cancel(); running > 0; running-- {
			if late := <-outcomes; late.won {
				_ = late.value.Close()
			}
		}
	}()
	onProgress := func() {
		select {
		case progressed <- struct{}{}:
		default:
		}
	}
	silence := time.NewTimer(hedge)
	defer silence.Stop()
	startNext := func() {
		if len(order.pending) == 0 {
			return
		}
		next := order.pending[0]
		order.pending = order.pending[1:]
		started++
		running++
		silence.Reset(hedge)
		go func(o outcome[T]) {
			if next.lookUp != nil {
				o.sources = next.lookUp(ctx)
			} else {
				o.value, o.err = try(ctx, next.from, onProgress)
				o.won = o.err == nil
			}
			outcomes <- o
		}(outcome[T]{number: started})
	}

	var failed raceError
	var timeUp <-chan time.Time
	for startNext(); running > 0; {
		select {
		case <-progressed:
			silence.Reset(hedge)
		case <-silence.C:
			startNext()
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
				timeUp = time.After(tooLargeGrace)
			}
			if order.insert(o.sources); o.number == started || running == 0 || len(o.sources) > 0 {
				startNext()
			}
		}
	}
	return none, failed
}

// tryAlone is race for a single source, which needs no goroutine and no timer.
func tryAlone[T io.Closer](ctx context.Context, order *candidates, try attempt[T]) (none T, err error) {
	from := order.pending[0].from
	order.pending = nil
	value, err := try(ctx, from, func() {})
	switch {
	case err == nil:
		return value, nil
	case ctx.Err() != nil:
		return none, ctx.Err()
	}
	return none, raceError{err}
}
