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
	maxSetbacks = 5
	// regrowAfter is how many queries must go well before a batch that was halved is doubled.
	regrowAfter = 8
)

// session is one goroutine's dealings with a relay: one query at a time, over as many connections as it takes.
type session struct {
	relay   *peer
	socket  *socket
	queries int
	// forClients says that clients are waiting, who are better told of a failure than kept.
	forClients bool

	sawEvent, sawEOSE bool
	// endless is set for a relay that sends no EOSE, whose silence is all that says it has no more.
	endless bool
	// greeting is a NOTICE that has come with answers, and so means no harm.
	greeting string
}

// receiver is told what a fetch finds.
type receiver interface {
	// found is given each verified event, and the size that it had on the wire.
	found(s slot, event *nostr.Event, size int64) error
	// settled follows each query, with the slots that the relay has answered or has said that it lacks.
	settled([]slot) error
}

func (s *session) hangUp() {
	if s.socket != nil {
		s.socket.close()
		s.socket = nil
	}
}

// fetch asks for each slot's event. The context of the call that connects ends the connection too.
func (s *session) fetch(ctx context.Context, slots []slot, to receiver) error {
	f := &fetch{session: s, to: to, queue: slices.Clone(slots), size: maxBatch}
	for len(f.queue) > 0 {
		if err := f.step(ctx); err != nil {
			s.hangUp()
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
	to    receiver
	queue []slot
	size  int

	dials, setbacks, successes int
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
		err = pause.For(ctx, f.relay.options.timing.pause)
	}
	if err == nil {
		f.socket, err = f.relay.dial(ctx)
	}
	return err
}

func (f *fetch) step(ctx context.Context) error {
	if err := f.connect(ctx); err != nil {
		return err
	}
	r := &round{session: f.session, batch: f.queue[:min(f.size, len(f.queue))], deliver: f.to.found}
	failure := r.run(ctx)
	if _, relaysFault := errors.AsType[fault](failure); failure != nil && !relaysFault {
		return failure
	}
	if errors.Is(failure, errHungUp) || errors.Is(failure, errFlooding) {
		f.hangUp()
	}
	var settled, missing []slot
	for _, s := range r.batch {
		if _, ok := r.answered[s]; ok || r.ended && len(r.answered) == 0 {
			settled = append(settled, s)
		} else {
			missing = append(missing, s)
		}
	}
	if err := f.to.settled(settled); err != nil {
		return err
	}
	if failure != nil && len(r.answered) == 0 {
		return f.cope(ctx, failure, len(r.batch))
	}
	f.queue, f.setbacks, f.served = f.queue[len(r.batch):], 0, true
	if f.successes++; f.successes%regrowAfter == 0 {
		f.size = min(2*f.size, maxBatch)
	}
	// The relay may cap its results without saying so. Only a query that brings nothing shows that it has no more.
	if len(r.answered) > 0 {
		f.queue = append(f.queue, missing...)
	}
	return nil
}

// cope prepares another try after a query that failed outright, or gives up.
func (f *fetch) cope(ctx context.Context, failure error, asked int) error {
	wait, refused := f.relay.options.timing.pause, errors.Is(failure, errRefused)
	if f.successes = 0; refused && asked > 1 { // relays word a limit on authors in too many ways to tell it from others
		f.size = asked / 2
		return pause.For(ctx, wait)
	}
	f.setbacks++
	switch {
	case f.setbacks > maxSetbacks:
		return failure
	case refused: // it may serve the other kinds or authors
		f.queue, f.refusal = f.queue[1:], failure
		return nil
	case errors.Is(failure, errHungUp), errors.Is(failure, errTroubled) && f.setbacks == 1:
		return nil
	case !f.forClients && (errors.Is(failure, errRateLimited) || errors.Is(failure, errTroubled)):
		return pause.For(ctx, wait<<f.setbacks)
	}
	return failure
}
