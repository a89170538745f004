package wot

import (
	"context"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// idleConnection is how long a connection is kept for the next look-up.
	idleConnection = 45 * time.Second
	// maxRest is where the rest of a failing relay stops growing.
	maxRest = time.Minute
	// maxStoredList is the largest event to store. A real list is a tenth of it.
	maxStoredList = 8 << 10
)

// asker puts the look-ups of server lists to one relay. Those that come while it is busy share its next query.
type asker struct {
	lists   *serverLists
	session session
	wake    chan struct{}

	// The lists' mutex guards these three.
	queue  []key
	asking int
	// resting keeps clients from waiting for a relay that has just failed.
	resting bool

	// owed has the authors of the current fetch that the relay is not done with.
	owed    map[key]bool
	unsaved []*nostr.Event
}

func (a *asker) run(ctx context.Context) {
	defer a.session.hangUp()
	defer a.setResting(true)
	timing := a.lists.options.timing
	for rest := timing.retry; ctx.Err() == nil; {
		select {
		case <-a.wake:
		case <-time.After(idleConnection):
			a.session.hangUp()
		case <-ctx.Done():
		}
		authors := a.takeQueue()
		switch {
		case len(authors) == 0:
		case a.ask(ctx, authors) == nil:
			rest = timing.retry
			_ = pause.For(ctx, timing.pause/10) // so that a stream of look-ups shares queries too
		case pause.For(ctx, rest) == nil:
			rest = min(2*rest, maxRest)
			a.setResting(false)
		}
	}
}

func (a *asker) takeQueue() []key {
	a.lists.mu.Lock()
	defer a.lists.mu.Unlock()
	queue := a.queue
	a.queue, a.asking = nil, len(queue)
	return queue
}

// setResting lets down the look-ups that are waiting when a rest begins.
func (a *asker) setResting(resting bool) {
	a.lists.mu.Lock()
	waiting := a.queue
	a.queue, a.asking, a.resting = nil, 0, resting
	a.lists.mu.Unlock()
	for _, author := range waiting {
		a.lists.noteDone(author, false)
	}
}

func (a *asker) ask(ctx context.Context, authors []key) error {
	a.owed = map[key]bool{}
	for _, author := range authors {
		a.owed[author] = true
	}
	err := a.session.fetch(ctx, slotsOf(authors, kindServers), a)
	if ctx.Err() == nil {
		a.session.relay.noteOutcome(err)
	}
	if err != nil {
		a.setResting(true)
	}
	for author := range a.owed {
		a.lists.noteDone(author, err == nil)
	}
	a.lists.keep(ctx, a.unsaved)
	a.lists.mu.Lock()
	defer a.lists.mu.Unlock()
	a.unsaved, a.asking = nil, 0
	return err
}

func (a *asker) found(s slot, event *nostr.Event, size int64) error {
	if a.lists.noteList(s.author, event) && size <= maxStoredList {
		a.unsaved = append(a.unsaved, event)
	}
	return nil
}

func (a *asker) settled(slots []slot) error {
	for _, s := range slots {
		delete(a.owed, s.author)
		a.lists.noteDone(s.author, true)
	}
	return nil
}
