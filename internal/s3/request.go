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
	// firstRetryDelay is the wait before the second attempt. Each later wait is three times the
	// last.
	firstRetryDelay = 30 * time.Millisecond
)

// call runs request with retries, and returns its classified error. It gives up when the bucket is
// found down. While the bucket counts as up, a failure goes to failureLog and makes the monitor
// probe.
func (b *Bucket) call(ctx context.Context, request func(context.Context) error) error {
	ctx, release := b.whileUp(ctx)
	defer release()
	b.health.inFlight.Add(1)
	defer b.health.inFlight.Add(-1)
	err := retry(ctx, request)
	if f, failed := errors.AsType[*Failure](err); failed && b.Err() == nil {
		b.health.recentFailure.Store(true)
		b.failureLog.Warn().Str("error", f.Detail).Msg("a request to the bucket failed")
	}
	return err
}

// callSmall is call for a request that moves little data, and so has no reason to take long. It
// waits for one of maxSmallRequests slots, and gives up after Options.Timeout in all.
func (b *Bucket) callSmall(ctx context.Context, request func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, b.options.Timeout, errTimeout)
	defer cancel()
	return b.call(ctx, func(ctx context.Context) error {
		select {
		case b.smallSlots <- struct{}{}:
			defer func() { <-b.smallSlots }()
			return request(ctx)
		case <-ctx.Done():
			return ctx.Err()
		}
	})
}

// retry runs request up to maxAttempts times, for as long as it fails with an Outage, and returns
// its classified error. If ctx ends first, it returns the classified cause.
func retry(ctx context.Context, request func(context.Context) error) (err error) {
	for attempt, wait := 1, firstRetryDelay; ctx.Err() == nil; attempt, wait = attempt+1, 3*wait {
		if err = classify(request(ctx)); err == nil || ctx.Err() == nil && (attempt == maxAttempts || !isOutage(err)) {
			return err
		}
		_ = pause.For(ctx, wait)
	}
	return classify(context.Cause(ctx))
}

// Requests counts the requests sent to the store, by the kinds that stores charge for.
type Requests struct{ List, Get, Put, Delete int64 }

// requestCounts is the live counters behind Bucket.Requests.
type requestCounts struct{ list, get, put, delete atomic.Int64 }

// of returns the counter for the request's kind.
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

// observingTransport is the http.RoundTripper that minio-go uses. It counts each request, and
// passes each successful response to the health monitor and the clock.
type observingTransport struct{ *Bucket }

func (o observingTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	o.counts.of(request).Add(1)
	sent := time.Now()
	response, err := o.transport.RoundTrip(request)
	if err == nil && response.StatusCode < http.StatusMultipleChoices {
		o.health.progress.Add(1)
		o.clock.observe(response.Header.Get("Date"), sent, time.Now())
	}
	return response, err
}
