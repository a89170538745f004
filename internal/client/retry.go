package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// quickRetries are for a server that has yet to work, and take under a second.
	quickRetries = 2
	// patientRetries take half a minute, which outlasts a restart.
	patientRetries = 7
	longestPause   = time.Minute
)

// retrier bounds the failures in a row of one piece of work.
type retrier struct {
	client   *Client
	to       *url.URL
	failures int
	// begun is true once the server has done its part of anything.
	begun bool
}

func (r *retrier) progressed() { r.failures, r.begun = 0, true }

// wait returns nil once it is time to try again, or else the error to give up with.
func (r *retrier) wait(ctx context.Context, err error) error {
	allowed, delay := r.allowance(err)
	delay = max(delay, r.client.options.firstPause<<r.failures)
	if r.failures++; r.failures > allowed || delay > longestPause {
		if lost, ok := errors.AsType[*NetworkError](err); ok && !lost.Connected {
			r.client.down[lost.Origin] = err
		}
		return err
	}
	if delay >= time.Second {
		r.client.options.Notice(fmt.Sprintf("%v; trying again in %v", err, delay.Round(time.Second)))
	}
	return pause.For(ctx, delay)
}

func (r *retrier) allowance(err error) (retries int, atLeast time.Duration) {
	if answer, ok := errors.AsType[*StatusError](err); ok && answer.Temporary() {
		if r.begun || answer.RetryAfter > 0 {
			return patientRetries, answer.RetryAfter
		}
		return quickRetries, 0
	}
	lost, ok := errors.AsType[*NetworkError](err)
	switch {
	case !ok, r.client.down[lost.Origin] != nil:
		return 0, 0
	case r.begun:
		return patientRetries, 0
	case errors.Is(err, errStalled):
		return 0, 0
	case lost.Connected, r.client.options.Server.isLocalAt(r.to): // which may have been started a moment ago
		return quickRetries, 0
	}
	return 0, 0
}

// retry repeats an attempt for as long as its failures are worth it.
func (r *retrier) retry(ctx context.Context, attempt func() error) error {
	for {
		err := attempt()
		if err == nil {
			return nil
		}
		if err := r.wait(ctx, err); err != nil {
			return err
		}
	}
}

func (c *Client) retrierFor(to *url.URL) *retrier { return &retrier{client: c, to: to} }
