package wot

import (
	"context"
	"errors"
	"slices"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// maxBatch is how many lists one query asks for. It makes a message of 13 KB.
	maxBatch = 200
	// maxFailedQueries is how many queries in a row may bring nothing but a rate limit, a
	// hang-up or a refusal.
	maxFailedQueries = 5
	// regrowAfter is how many queries must go well before a batch that was halved is doubled.
	regrowAfter = 8
)

// session is one goroutine's use of a relay. It sends one query at a time, reconnects as
// needed, and remembers how the relay behaves.
type session struct {
	relay   *relayClient
	socket  *socket
	queries int
	// interactive is set if clients are waiting for the result. The session then fails
	// early rather than back off, and waits less for a silent relay.
	interactive bool

	// sawEvent and sawEOSE record whether the relay has sent a wanted event, and an EOSE (end of
	// stored events), in this session.
	sawEvent, sawEOSE bool
	// omitsEOSE is set for a relay that sends no EOSE, so that only its silence shows that
	// it has no more.
	omitsEOSE bool
	// harmlessNotice is the text of a NOTICE that has come together with events, and so
	// does not signal an error.
	harmlessNotice string
}

// receiver is given the results of session.fetch. An error from either method ends the
// fetch.
type receiver interface {
	// onEvent is called with each verified event, and the size that it had on the wire.
	onEvent(s listRef, event *nostr.Event, size int64) error
	// onResolved is called after each query, with the lists that the relay has sent or has
	// said that it lacks.
	onResolved([]listRef) error
}

// disconnect closes the connection, if there is one. The next fetch dials again.
func (s *session) disconnect() {
	if s.socket != nil {
		s.socket.close()
		s.socket = nil
	}
}

// fetch asks the relay for the lists in batches, and passes the results to the receiver. A
// list that the relay refuses is skipped, which is an error only if no query succeeded or
// too many fail in a row. A connection that this call opens stays open after a success,
// until ctx ends.
func (s *session) fetch(ctx context.Context, refs []listRef, to receiver) error {
	f := &fetch{session: s, to: to, queue: slices.Clone(refs), batchSize: maxBatch}
	for len(f.queue) > 0 {
		if err := f.queryNextBatch(ctx); err != nil {
			s.disconnect()
			return err
		}
	}
	if !f.served {
		return f.refusal
	}
	return nil
}

// fetch is the state of one call of session.fetch: the lists still to ask for, the batch
// size, and the counts that decide when to retry.
type fetch struct {
	*session
	to        receiver
	queue     []listRef
	batchSize int

	dials, failures, successes int
	// served is set once a query has succeeded. refusal is the error for the last list
	// that was skipped.
	served  bool
	refusal error
}

// connect dials the relay unless the session is connected. It waits before the third and
// later dials of a fetch, but not sooner, since the first connection may only have been
// dropped as idle.
func (f *fetch) connect(ctx context.Context) (err error) {
	if f.socket != nil {
		return nil
	}
	if f.dials++; f.dials > 2 {
		err = pause.For(ctx, f.relay.options.timing.queryBackOff)
	}
	if err == nil {
		f.socket, err = f.relay.dial(ctx)
	}
	return err
}

// queryNextBatch runs one query for the lists at the front of the queue, and reports those
// that it resolved. If the relay sent only some of them, the rest are queued again. An
// error ends the fetch.
func (f *fetch) queryNextBatch(ctx context.Context) error {
	if err := f.connect(ctx); err != nil {
		return err
	}
	q := &query{session: f.session, batch: f.queue[:min(f.batchSize, len(f.queue))], deliver: f.to.onEvent}
	failure := q.run(ctx)
	if _, isRelayError := errors.AsType[relayError](failure); failure != nil && !isRelayError {
		return failure
	}
	if errors.Is(failure, errHungUp) || errors.Is(failure, errFlooding) {
		f.disconnect()
	}
	var resolved, missing []listRef
	for _, ref := range q.batch {
		if _, ok := q.answered[ref]; ok || q.complete && len(q.answered) == 0 {
			resolved = append(resolved, ref)
		} else {
			missing = append(missing, ref)
		}
	}
	if err := f.to.onResolved(resolved); err != nil {
		return err
	}
	if failure != nil && len(q.answered) == 0 {
		return f.handleFailure(ctx, failure, len(q.batch))
	}
	f.queue, f.failures, f.served = f.queue[len(q.batch):], 0, true
	if f.successes++; f.successes%regrowAfter == 0 {
		f.batchSize = min(2*f.batchSize, maxBatch)
	}
	// The relay may cap its results without saying so. Only a query that brings nothing shows that it has no more.
	if len(q.answered) > 0 {
		f.queue = append(f.queue, missing...)
	}
	return nil
}

// handleFailure decides what follows a query that failed without bringing any event: a
// smaller batch, skipping one list, or the same query again, at once or after a back-off.
// It returns nil to go on, and an error to give up. asked is the number of lists in that
// query.
func (f *fetch) handleFailure(ctx context.Context, failure error, asked int) error {
	wait, refused := f.relay.options.timing.queryBackOff, errors.Is(failure, errRefused)
	if f.successes = 0; refused && asked > 1 { // relays word a limit on authors in too many ways to tell it from others
		f.batchSize = asked / 2
		return pause.For(ctx, wait)
	}
	f.failures++
	switch {
	case f.failures > maxFailedQueries:
		return failure
	case refused: // it may serve the other kinds or authors
		f.queue, f.refusal = f.queue[1:], failure
		return nil
	case errors.Is(failure, errHungUp), errors.Is(failure, errRelayInternal) && f.failures == 1:
		return nil
	case !f.interactive && (errors.Is(failure, errRateLimited) || errors.Is(failure, errRelayInternal)):
		return pause.For(ctx, wait<<f.failures)
	}
	return failure
}
