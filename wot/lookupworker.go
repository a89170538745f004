package wot

import (
	"context"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// idleConnection is how long a connection is kept for the next look-up.
	idleTimeout = 45 * time.Second
	// maxRest is where the rest of a failing relay stops growing.
	maxLookUpBackOff = time.Minute
	// maxStoredList is the largest event to store. A real list is a tenth of it.
	maxStoredList = 8 << 10
)

// asker puts the look-ups of server lists to one relay. Those that come while it is busy share its next query.
type lookUpWorker struct {
	lists   *serverLists
	session session
	wake    chan struct{}

	// The lists' mutex guards these three.
	queue    []key
	inflight int
	// resting keeps clients from waiting for a relay that has just failed.
	backingOff bool

	// owed has the authors of the current fetch that the relay is not done with.
	pending map[key]bool
	unsaved []*nostr.Event
}

func (w *lookUpWorker) loop(ctx context.Context) {
	defer w.session.disconnect()
	defer w.setBackingOff(true)
	timing := w.lists.options.timing
	for backOff := timing.relayBackOff; ctx.Err() == nil; {
		select {
		case <-w.wake:
		case <-time.After(idleTimeout):
			w.session.disconnect()
		case <-ctx.Done():
		}
		authors := w.takeQueue()
		switch {
		case len(authors) == 0:
		case w.lookUpBatch(ctx, authors) == nil:
			backOff = timing.relayBackOff
			_ = pause.For(ctx, timing.queryBackOff/10) // so that a stream of look-ups shares queries too
		case pause.For(ctx, backOff) == nil:
			backOff = min(2*backOff, maxLookUpBackOff)
			w.setBackingOff(false)
		}
	}
}

func (w *lookUpWorker) takeQueue() []key {
	w.lists.mu.Lock()
	defer w.lists.mu.Unlock()
	queue := w.queue
	w.queue, w.inflight = nil, len(queue)
	return queue
}

// setResting lets down the look-ups that are waiting when a rest begins.
func (w *lookUpWorker) setBackingOff(backingOff bool) {
	w.lists.mu.Lock()
	waiting := w.queue
	w.queue, w.inflight, w.backingOff = nil, 0, backingOff
	w.lists.mu.Unlock()
	for _, author := range waiting {
		w.lists.recordRelayDone(author, false)
	}
}

func (w *lookUpWorker) lookUpBatch(ctx context.Context, authors []key) error {
	w.pending = map[key]bool{}
	for _, author := range authors {
		w.pending[author] = true
	}
	err := w.session.fetch(ctx, refsOf(authors, kindServers), w)
	if ctx.Err() == nil {
		w.session.relay.recordOutcome(err)
	}
	if err != nil {
		w.setBackingOff(true)
	}
	for author := range w.pending {
		w.lists.recordRelayDone(author, err == nil)
	}
	w.lists.save(ctx, w.unsaved)
	w.lists.mu.Lock()
	defer w.lists.mu.Unlock()
	w.unsaved, w.inflight = nil, 0
	return err
}

func (w *lookUpWorker) onEvent(ref listRef, event *nostr.Event, size int64) error {
	if w.lists.recordList(ref.author, event) && size <= maxStoredList {
		w.unsaved = append(w.unsaved, event)
	}
	return nil
}

func (w *lookUpWorker) onResolved(refs []listRef) error {
	for _, ref := range refs {
		delete(w.pending, ref.author)
		w.lists.recordRelayDone(ref.author, true)
	}
	return nil
}
