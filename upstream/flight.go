package upstream

import (
	"context"
	"sync"
)

// flight is the meeting place of all who want one blob at one time.
type flight struct {
	// holders counts the fetch itself, and the requests that have no Stream yet.
	holders

	mu      sync.Mutex // guards all below
	changed broadcast
	// offered is the spool that new readers follow, if there is one yet. The flight holds it.
	offered *spool
	err     error
}

// newFlight returns a flight that its fetch holds.
func newFlight() *flight {
	fl := &flight{}
	fl.onLast = func() { fl.offer(nil) }
	fl.hold()
	return fl
}

// offer replaces the spool on offer. With nil, new readers wait for the next source.
func (fl *flight) offer(next *spool) {
	if next != nil {
		next.hold()
	}
	fl.mu.Lock()
	withdrawn := fl.offered
	fl.offered = next
	fl.changed.notify()
	fl.mu.Unlock()
	if withdrawn != nil {
		withdrawn.release()
	}
}

// finish ends the fetch. err is nil if a whole, verified spool is on offer.
func (fl *flight) finish(err error) {
	fl.mu.Lock()
	fl.err = err
	fl.changed.notify()
	fl.mu.Unlock()
	fl.release()
}

func (fl *flight) await(ctx context.Context) (*Stream, error) {
	fl.mu.Lock()
	defer fl.mu.Unlock()
	for fl.offered == nil && fl.err == nil {
		if err := fl.changed.wait(ctx, &fl.mu); err != nil {
			return nil, err
		}
	}
	if fl.offered == nil {
		return nil, fl.err
	}
	fl.offered.hold()
	return &Stream{spool: fl.offered, ctx: ctx}, nil
}

// broadcast is a condition variable that a context can interrupt. Its owner's
// mutex guards it.
type broadcast struct{ next chan struct{} }

func (b *broadcast) notify() {
	if b.next != nil {
		close(b.next)
		b.next = nil
	}
}

func (b *broadcast) wait(ctx context.Context, held *sync.Mutex) error {
	if b.next == nil {
		b.next = make(chan struct{})
	}
	next := b.next
	held.Unlock()
	defer held.Lock()
	select {
	case <-next:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
