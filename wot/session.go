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
	// maxSetbacks is how many queries in a row may bring nothing but a rate limit, a hang-up or a refusal.
	maxFailedQueries = 5
	// regrowAfter is how many queries must go well before a batch that was halved is doubled.
	regrowAfter = 8
)

// session is one goroutine's dealings with a relay: one query at a time, over as many connections as it takes.
type session struct {
	relay   *relayClient
	socket  *socket
	queries int
	// forClients says that clients are waiting, who are better told of a failure than kept.
	interactive bool

	sawEvent, sawEOSE bool
	// endless is set for a relay that sends no EOSE, whose silence is all that says it has no more.
	omitsEOSE bool
	// greeting is a NOTICE that has come with answers, and so means no harm.
	harmlessNotice string
}

// receiver is told what a fetch finds.
type receiver interface {
	// found is given each verified event, and the size that it had on the wire.
	onEvent(s listRef, event *nostr.Event, size int64) error
	// settled follows each query, with the slots that the relay has answered or has said that it lacks.
	onResolved([]listRef) error
}

func (s *session) disconnect() {
	if s.socket != nil {
		s.socket.close()
		s.socket = nil
	}
}

// fetch asks for each slot's event. The context of the call that connects ends the connection too.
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

// fetch is how far a session has got with a list of slots.
type fetch struct {
	*session
	to        receiver
	queue     []listRef
	batchSize int

	dials, failures, successes int
	// served is set once a query has gone well, and refusal by one that was given up.
	served  bool
	refusal error
}

// connect pauses from the third connection on, since the first may only have been dropped as idle.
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

// cope prepares another try after a query that failed outright, or gives up.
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
