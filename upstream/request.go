package upstream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"time"
)

const errNoHead sourceError = "it does not answer HEAD"

// headRefusals are statuses for HEAD that may say nothing about GET. S3, for one, gives
// 403 for a URL that was signed for GET.
var headRefusals = []int{http.StatusBadRequest, http.StatusForbidden, http.StatusMethodNotAllowed, http.StatusNotImplemented}

// sourceRequest describes one GET or HEAD to one source. The HTTP request is built from
// these fields alone, so that no client's credentials, cookies or conditions can go
// upstream.
type sourceRequest struct {
	from   source
	method string
	// start and end are the bytes that are wanted, with end excluded. end is -1 for all
	// that follow start.
	start, end int64
	// direct is set for a direct fetch, whose body is read at one client's speed.
	direct bool
}

// byteRange returns the value of the Range header, or "" if the whole blob is wanted.
func (req sourceRequest) byteRange() string {
	switch {
	case req.end >= 0:
		return fmt.Sprintf("bytes=%d-%d", req.start, req.end-1)
	case req.start > 0:
		return fmt.Sprintf("bytes=%d-", req.start)
	}
	return ""
}

// openSource waits for a request slot, sends a request, and returns the source's 200 or
// 206. It fails without a request if the source's Retry-After still lasts, or the negative
// cache has a failure; a HEAD ignores a cached ErrTooLarge. The response stays open until
// it is closed or bodyCtx ends. Until its detach is called, the end of attemptCtx cancels
// it too.
func (f *Fetcher) openSource(bodyCtx, attemptCtx context.Context, req sourceRequest) (*sourceResponse, error) {
	health := f.healthOf(req.from)
	if failure := f.negativeCache.failureOf(req.from); failure != nil && (req.method == http.MethodGet || !errors.Is(failure, ErrTooLarge)) {
		return nil, failure
	}
	if health.resting(f.options.Now()) {
		return nil, errResting
	}
	ctx, cancel := context.WithCancelCause(bodyCtx)
	resp := &sourceResponse{from: req.from, stallTimeout: f.timing.stall, cancel: cancel, releaseSlot: func() {}}
	resp.detach = context.AfterFunc(attemptCtx, func() { cancel(nil) })

	slots := req.from.pool.requests
	if req.direct {
		slots = req.from.pool.directRequests
	}
	releaseSlot, err := slots.Acquire(ctx, req.from.client, req.from.host(), f.timing.slotWait)
	if err == nil {
		// Release the slot when the response is cancelled, even if an idle reader never closes it.
		stop := context.AfterFunc(ctx, releaseSlot)
		resp.releaseSlot = func() {
			stop() // which spares a goroutine
			releaseSlot()
		}
		health.update(func(r *Health) { r.Requests++ })
		err = f.requestSource(ctx, req, resp)
	}
	if err != nil {
		_ = resp.Close()
		return nil, err
	}
	return resp, nil
}

// requestSource sends a request to its server or the bucket, and fills in resp. For a
// server it applies the header timeout, falls back to http for a bare host, and records
// the latency or the failure in the server's health.
func (f *Fetcher) requestSource(ctx context.Context, req sourceRequest, resp *sourceResponse) error {
	if req.from.object != nil {
		return requestBucket(ctx, req, resp)
	}
	start := time.Now()
	timeout := time.AfterFunc(f.timing.header, func() { resp.cancel(errNoAnswer) })
	resp.url = req.from.url
	httpResp, err := f.followRedirects(ctx, req, resp.url)
	if err != nil && req.from.isBareHost() && ctx.Err() == nil && lacksHTTPS(err) {
		resp.url = &url.URL{Scheme: "http", Host: resp.url.Host, Path: resp.url.Path}
		httpResp, err = f.followRedirects(ctx, req, resp.url)
	}
	timeout.Stop()

	switch {
	case err == nil:
		f.healthOf(req.from).recordLatency(time.Since(start))
		err = f.handleResponse(req, httpResp, resp)
	case ctx.Err() != nil:
		// Count a silent loser too: a source that loses every race never reaches its timeout.
		if err = context.Cause(ctx); errors.Is(err, errNoAnswer) || time.Since(start) >= f.timing.hedge && !isAbandoned(ctx) {
			f.recordFailure(req.from, errNoAnswer)
		}
	default:
		f.recordFailure(req.from, err)
	}
	return err
}

// lacksHTTPS reports whether a failed https request is worth repeating by plain http. It
// is false for failures that http would meet as well: DNS, the address guard, and any
// after a redirect.
func lacksHTTPS(err error) bool {
	_, unresolved := errors.AsType[*net.DNSError](err)
	_, later := errors.AsType[redirectedError](err)
	return !unresolved && !later && !errors.Is(err, ErrAddressRefused)
}

// handleResponse fills in resp from a 200 or 206. For any other status it discards the
// body, records what the status shows in the negative cache and the source's health, and
// returns an error.
func (f *Fetcher) handleResponse(req sourceRequest, httpResp *http.Response, resp *sourceResponse) (err error) {
	status, retryAfter := httpResp.StatusCode, httpResp.Header.Get("Retry-After")
	if status == http.StatusOK || status == http.StatusPartialContent {
		if err = resp.setBody(httpResp); err != nil {
			f.recordFailure(req.from, err)
		}
		return err
	}
	discard(httpResp)
	switch {
	case status == http.StatusNotFound && retryAfter != "":
		return sourceError("it could not ask all of its own sources") // what Drupe means by a 404 with Retry-After
	case status == http.StatusNotFound, status == http.StatusGone:
		f.negativeCache.addFailure(req.from, errAbsent)
		f.recordSuccess(req.from)
		return errAbsent
	case status == http.StatusRequestedRangeNotSatisfiable:
		return errOtherSize
	case req.method == http.MethodHead && slices.Contains(headRefusals, status):
		return errNoHead
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable:
		f.recordRetryAfter(req.from, retryAfter)
	}
	err = statusError(status)
	f.recordFailure(req.from, err)
	return err
}
