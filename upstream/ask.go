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

const errNoHead fault = "it does not answer HEAD"

// headRefusals may say nothing about GET. S3 gives 403 for a URL that was signed for GET.
var headRefusals = []int{http.StatusBadRequest, http.StatusForbidden, http.StatusMethodNotAllowed, http.StatusNotImplemented}

// question is one request to one source. We write all of it ourselves, so that
// no client's credentials, cookies or conditions can go upstream.
type question struct {
	from   source
	method string
	// start and end are the bytes that are wanted. end is -1 for all that follow.
	start, end int64
	// paced says that the body will be read at one client's speed.
	paced bool
}

// byteRange is the Range header, if one is needed.
func (q question) byteRange() string {
	switch {
	case q.end >= 0:
		return fmt.Sprintf("bytes=%d-%d", q.start, q.end-1)
	case q.start > 0:
		return fmt.Sprintf("bytes=%d-", q.start)
	}
	return ""
}

// ask returns a source's 200 or 206, which lasts as long as life. Until it is
// kept, the end of trying ends it too.
func (f *Fetcher) ask(life, trying context.Context, q question) (*answer, error) {
	health := f.healthOf(q.from)
	if verdict := f.memory.verdictOn(q.from); verdict != nil && (q.method == http.MethodGet || !errors.Is(verdict, ErrTooLarge)) {
		return nil, verdict
	}
	if health.resting(f.options.Now()) {
		return nil, errResting
	}
	ctx, cancel := context.WithCancelCause(life)
	a := &answer{from: q.from, stallTimeout: f.timing.stall, cancel: cancel, endTurn: func() {}}
	a.keep = context.AfterFunc(trying, func() { cancel(nil) })

	turns := q.from.lane.turns
	if q.paced {
		turns = q.from.lane.paced
	}
	endTurn, err := turns.take(ctx, q.from.host(), f.timing.turn)
	if err == nil {
		// A reader that has gone to sleep does not get to keep its turn past the answer's end.
		a.endTurn = endTurn
		context.AfterFunc(ctx, endTurn)
		health.update(func(r *Health) { r.Requests++ })
		err = f.obtain(ctx, q, a)
	}
	if err != nil {
		_ = a.Close()
		return nil, err
	}
	return a, nil
}

// obtain fills in an answer, and notes what it shows about the source.
func (f *Fetcher) obtain(ctx context.Context, q question, a *answer) error {
	if q.from.object != nil {
		return obtainFromBucket(ctx, q, a)
	}
	start := time.Now()
	timeout := time.AfterFunc(f.timing.header, func() { a.cancel(errNoAnswer) })
	a.url = q.from.url
	response, err := f.follow(ctx, q, a.url)
	if err != nil && q.from.isBareHost() && ctx.Err() == nil && lacksHTTPS(err) {
		a.url = &url.URL{Scheme: "http", Host: a.url.Host, Path: a.url.Path}
		response, err = f.follow(ctx, q, a.url)
	}
	timeout.Stop()

	switch {
	case err == nil:
		f.healthOf(q.from).noteLatency(time.Since(start))
		err = f.interpret(q, response, a)
	case ctx.Err() != nil:
		// A source that loses every race would never reach its timeout.
		if err = context.Cause(ctx); errors.Is(err, errNoAnswer) || time.Since(start) >= f.timing.hedge {
			f.noteFailure(q.from, errNoAnswer)
		}
	default:
		f.noteFailure(q.from, err)
	}
	return err
}

// lacksHTTPS is false for failures that plain http would meet as well.
func lacksHTTPS(err error) bool {
	_, unresolved := errors.AsType[*net.DNSError](err)
	_, later := errors.AsType[afterRedirect](err)
	return !unresolved && !later && !errors.Is(err, ErrAddressRefused)
}

func (f *Fetcher) interpret(q question, response *http.Response, a *answer) (err error) {
	status, retryAfter := response.StatusCode, response.Header.Get("Retry-After")
	if status == http.StatusOK || status == http.StatusPartialContent {
		if err = a.take(response); err != nil {
			f.noteFailure(q.from, err)
		}
		return err
	}
	discard(response)
	switch {
	case status == http.StatusNotFound && retryAfter != "":
		return fault("it could not ask all of its own sources") // which is how we say so too
	case status == http.StatusNotFound, status == http.StatusGone:
		f.memory.noteVerdict(q.from, errAbsent)
		f.noteSuccess(q.from)
		return errAbsent
	case status == http.StatusRequestedRangeNotSatisfiable:
		return errOtherSize
	case q.method == http.MethodHead && slices.Contains(headRefusals, status):
		return errNoHead
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable:
		f.noteRetryAfter(q.from, retryAfter)
	}
	err = statusFault(status)
	f.noteFailure(q.from, err)
	return err
}
