package s3

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	maxAttempts = 4
	// firstRetry trebles with each attempt.
	firstRetry = 30 * time.Millisecond
)

// call makes a request, and again after a failure that may pass. It ends when the bucket is found down.
func (b *Bucket) call(ctx context.Context, request func(context.Context) error) error {
	ctx, release := b.whileUp(ctx)
	defer release()
	b.health.waiting.Add(1)
	defer b.health.waiting.Add(-1)
	err := retry(ctx, request)
	if f, failed := errors.AsType[*Failure](err); failed && b.Err() == nil {
		b.health.suspect.Store(true)
		b.troubles.Warn().Str("error", f.Detail).Msg("a request to the bucket failed")
	}
	return err
}

// callBriefly is call for a request that moves little data, and so has no reason to take long.
func (b *Bucket) callBriefly(ctx context.Context, request func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, b.options.Patience, errSilent)
	defer cancel()
	return b.call(ctx, func(ctx context.Context) error {
		select {
		case b.small <- struct{}{}:
			defer func() { <-b.small }()
			return request(ctx)
		case <-ctx.Done():
			return ctx.Err()
		}
	})
}

func retry(ctx context.Context, request func(context.Context) error) (err error) {
	for attempt, wait := 1, firstRetry; ctx.Err() == nil; attempt, wait = attempt+1, 3*wait {
		if err = classify(request(ctx)); err == nil || ctx.Err() == nil && (attempt == maxAttempts || !isOutage(err)) {
			return err
		}
		_ = pause.For(ctx, wait)
	}
	return classify(context.Cause(ctx))
}

// Requests counts what was asked of the store, by the kinds that stores charge for.
type Requests struct{ List, Get, Put, Delete int64 }

type requestCounts struct{ list, get, put, delete atomic.Int64 }

func (c *requestCounts) of(request *http.Request) *atomic.Int64 {
	query := request.URL.Query()
	switch {
	case request.Method == http.MethodDelete, query.Has("delete"):
		return &c.delete
	case request.Method != http.MethodGet:
		return &c.put
	case query.Has("list-type"), query.Has("uploads"), query.Has("uploadId"):
		return &c.list
	}
	return &c.get
}

// Requests returns the counts since Open.
func (b *Bucket) Requests() Requests {
	c := &b.counts
	return Requests{c.list.Load(), c.get.Load(), c.put.Load(), c.delete.Load()}
}

// observer sees each request that the library sends.
type observer struct{ *Bucket }

func (o observer) RoundTrip(request *http.Request) (*http.Response, error) {
	o.counts.of(request).Add(1)
	sent := time.Now()
	response, err := o.transport.RoundTrip(request)
	if err == nil && response.StatusCode < http.StatusMultipleChoices {
		o.health.heard.Add(1)
		o.clock.observe(response.Header.Get("Date"), sent, time.Now())
	}
	return response, err
}
