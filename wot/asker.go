package wot

import (
	"context"
	"time"

	"github.com/nbd-wtf/go-nostr"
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

	// The lists' mutex guards these two.
	queue []key
	// resting keeps clients from waiting for a relay that has just failed.
	resting bool

	// owed has the authors of the current fetch that the relay is not done with.
	owed    map[key]bool
	unsaved []*nostr.Event
}

func (a *asker) run(ctx context.Context) {
	defer a.session.hangUp()
	defer a.rest()
	first := a.lists.options.timing.retry
	for rest := first; ; {
		select {
		case <-a.wake:
		case <-time.After(idleConnection):
			a.session.hangUp()
			continue
		case <-ctx.Done():
			return
		}
		if a.ask(ctx) == nil {
			rest = first
			continue
		}
		if sleep(ctx, rest) != nil {
			return
		}
		rest = min(2*rest, maxRest)
	}
}

// takeQueue also ends a rest, or begins one.
func (a *asker) takeQueue(resting bool) []key {
	a.lists.mu.Lock()
	defer a.lists.mu.Unlock()
	queue := a.queue
	a.queue, a.resting = nil, resting
	return queue
}

// rest lets down the look-ups that are waiting, and takes no more.
func (a *asker) rest() {
	for _, author := range a.takeQueue(true) {
		a.lists.noteDone(author, false)
	}
}

func (a *asker) ask(ctx context.Context) error {
	authors := a.takeQueue(false)
	if len(authors) == 0 {
		return nil
	}
	a.owed = map[key]bool{}
	for _, author := range authors {
		a.owed[author] = true
	}
	err := a.session.fetch(ctx, slotsOf(authors, kindServers), a)
	if ctx.Err() == nil {
		a.session.relay.noteOutcome(err)
	}
	if err != nil {
		a.rest()
		signal(a.wake) // so that the rest is ended
	}
	for author := range a.owed {
		a.lists.noteDone(author, err == nil)
	}
	a.lists.keep(ctx, a.unsaved)
	a.unsaved = nil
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
