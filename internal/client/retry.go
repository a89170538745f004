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
	// shortRetries is the number of retries for a server that has not worked yet. They take under a
	// second.
	shortRetries = 2
	// longRetries is the number of retries for a server that has worked, or sent Retry-After. They
	// take half a minute, which outlasts a restart.
	longRetries = 7
	// maxBackoff is the longest wait before a retry. If a longer one is called for, the client
	// gives up.
	maxBackoff = time.Minute
)

// retrier retries one operation with exponential backoff, and limits its failures in a row.
type retrier struct {
	client   *Client
	to       *url.URL
	failures int
	// hasProgress is true once any part of the operation has succeeded.
	hasProgress bool
}

// markProgress resets the count of failures, and allows longRetries from here on.
func (r *retrier) markProgress() { r.failures, r.hasProgress = 0, true }

// wait counts a failure, sleeps for the backoff, and returns nil if the caller should try again.
// Otherwise it returns the error to give up with, and records an origin that accepted no connection
// as unreachable.
func (r *retrier) wait(ctx context.Context, err error) error {
	allowed, delay := r.budget(err)
	delay = max(delay, r.client.options.firstBackoff<<r.failures)
	if r.failures++; r.failures > allowed || delay > maxBackoff {
		if netErr, ok := errors.AsType[*NetworkError](err); ok && !netErr.Connected {
			r.client.unreachable[netErr.Origin] = err
		}
		return err
	}
	if delay >= time.Second {
		r.client.options.Notice(fmt.Sprintf("%v; trying again in %v", err, delay.Round(time.Second)))
	}
	return pause.For(ctx, delay)
}

// budget returns how many retries in a row an error allows, and the wait that the server asked for.
func (r *retrier) budget(err error) (retries int, atLeast time.Duration) {
	if statusErr, ok := errors.AsType[*StatusError](err); ok && statusErr.Temporary() {
		if r.hasProgress || statusErr.RetryAfter > 0 {
			return longRetries, statusErr.RetryAfter
		}
		return shortRetries, 0
	}
	netErr, ok := errors.AsType[*NetworkError](err)
	switch {
	case !ok, r.client.unreachable[netErr.Origin] != nil:
		return 0, 0
	case r.hasProgress:
		return longRetries, 0
	case errors.Is(err, errStalled):
		return 0, 0
	case netErr.Connected, r.client.options.Server.isLocalAt(r.to): // which may have been started a moment ago
		return shortRetries, 0
	}
	return 0, 0
}

// retry calls attempt until it succeeds or wait gives up.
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
