package wot

import (
	"context"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// idleTimeout is how long a connection is kept for the next look-up.
	idleTimeout = 45 * time.Second
	// maxLookUpBackOff is where the back-off of a failing relay stops growing.
	maxLookUpBackOff = time.Minute
	// maxStoredList is the largest event to store. A real list is a tenth of it.
	maxStoredList = 8 << 10
)

// lookUpWorker sends the look-ups of server lists to one relay. Look-ups that arrive while
// it is busy are batched into its next fetch.
type lookUpWorker struct {
	lists   *serverLists
	session session
	wake    chan struct{}

	// queue has the authors for the next fetch, and inflight counts those in the current
	// one. serverLists.mu guards both, and backingOff.
	queue    []key
	inflight int
	// backingOff keeps new look-ups from waiting for a relay that has just failed.
	backingOff bool

	// pending has the authors of the current fetch that the relay has not yet resolved.
	pending map[key]bool
	unsaved []*nostr.Event
}

// loop looks up the queued authors in batches until ctx ends. It backs off after a
// failure, and disconnects after idleTimeout without work.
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
			_ = pause.For(ctx, timing.queryBackOff/10) // so that a steady stream of look-ups is batched too
		case pause.For(ctx, backOff) == nil:
			backOff = min(2*backOff, maxLookUpBackOff)
			w.setBackingOff(false)
		}
	}
}

// takeQueue empties the queue, and returns its authors, which then count as in flight.
func (w *lookUpWorker) takeQueue() []key {
	w.lists.mu.Lock()
	defer w.lists.mu.Unlock()
	queue := w.queue
	w.queue, w.inflight = nil, len(queue)
	return queue
}

// setBackingOff starts or ends a back-off, and fails this relay's part in the look-ups
// that are still queued.
func (w *lookUpWorker) setBackingOff(backingOff bool) {
	w.lists.mu.Lock()
	waiting := w.queue
	w.queue, w.inflight, w.backingOff = nil, 0, backingOff
	w.lists.mu.Unlock()
	for _, author := range waiting {
		w.lists.recordRelayDone(author, false)
	}
}

// lookUpBatch asks the relay for the authors' server lists, finishes this relay's part in
// each look-up, and stores the new lists. On a failure it starts a back-off, which the
// caller must end.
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

// onEvent caches a list, and keeps it for storing if it is new and at most maxStoredList
// bytes.
func (w *lookUpWorker) onEvent(ref listRef, event *nostr.Event, size int64) error {
	if w.lists.recordList(ref.author, event) && size <= maxStoredList {
		w.unsaved = append(w.unsaved, event)
	}
	return nil
}

// onResolved tells each author's look-up that this relay has answered.
func (w *lookUpWorker) onResolved(refs []listRef) error {
	for _, ref := range refs {
		delete(w.pending, ref.author)
		w.lists.recordRelayDone(ref.author, true)
	}
	return nil
}
