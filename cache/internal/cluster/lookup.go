package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/s3"
)

// lookupGroup merges concurrent look-ups of one blob. Unlike with singleflight, a caller
// gets only the result of a look-up that began after it called, so it never misses an
// upload that it knows of.
type lookupGroup struct {
	mu sync.Mutex // guards running, and each call's next
	// running has a blob's look-up that is under way.
	running map[blob.Hash]*lookupCall
}

// lookupCall is one look-up. Its results may be read once done is closed.
type lookupCall struct {
	done  chan struct{}
	found *blob.Record
	err   error
	// abandoned is set if the caller who ran the look-up gave up, so that err is that caller's alone.
	abandoned bool
	// next is the look-up that serves those who came while this one ran, once one of them has begun it.
	next *lookupCall
}

// do returns the result of a look-up that begins after do was called. If one of the blob is
// running, all who come meanwhile share one more, which one of them runs by calling its own work.
// If the running one fails, they get its error, unless its caller had given up. Each caller stops
// waiting when its own ctx ends.
func (l *lookupGroup) do(ctx context.Context, h blob.Hash, work func() (*blob.Record, error)) (*blob.Record, error) {
	for waited := (*lookupCall)(nil); ; {
		call, own := l.join(h, waited)
		if own {
			defer l.finish(h, call)
			call.found, call.err = work()
			call.abandoned = call.err != nil && ctx.Err() != nil
			return call.found, call.err
		}
		select {
		case <-call.done:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
		// An earlier look-up's failure is taken over, or callers would wait for two time-outs.
		if !call.abandoned && (waited != nil || call.err != nil) {
			return call.found, call.err
		}
		waited = call
	}
}

// join returns the look-up to wait for or, if own is set, a new one that the caller must run.
// waited is the look-up that the caller last waited for, or nil.
func (l *lookupGroup) join(h blob.Hash, waited *lookupCall) (call *lookupCall, own bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if waited != nil && waited.next != nil {
		return waited.next, false
	}
	if call = l.running[h]; call == nil {
		call, own = &lookupCall{done: make(chan struct{})}, true
		l.running[h] = call
	}
	if waited != nil {
		waited.next = call
	}
	return call, own
}

// finish ends a look-up, and wakes those who wait for it.
func (l *lookupGroup) finish(h blob.Hash, own *lookupCall) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.running, h)
	close(own.done)
}

// LookUp asks the bucket for a blob's record, and updates the catalog with the answer. It
// returns ErrNotFound for a blob that is absent, expired, blocked or in the trash.
func (n *Node) LookUp(ctx context.Context, h blob.Hash) (*blob.Record, error) {
	found, err := n.lookups.do(ctx, h, func() (*blob.Record, error) {
		known, err := n.findAny(h)
		if err != nil {
			return nil, err
		}
		if known == nil { // the blob is most likely absent, which one request can confirm
			if page, err := n.bucket.List(ctx, blob.Path(h, ""), ""); err != nil || len(page) == 0 {
				return nil, err
			}
		}
		snap, err := n.takeSnapshot(ctx, h)
		if err != nil {
			return nil, err
		}
		// The blob can be served though a full disk keeps it out of the catalog.
		n.logFailure(n.applyAndPublish(ctx, snap), "cannot note a blob of the bucket")
		return snap.record(), nil
	})
	if err == nil && !n.isVisible(found) {
		return nil, blob.ErrNotFound
	}
	return found, err
}

// isVisible reports whether clients may see the blob with this record, which may be nil: it
// has not expired, and is neither blocked nor in the trash.
func (n *Node) isVisible(r *blob.Record) bool {
	return blob.Present(r) != nil && !r.Expired(n.options.Now(), n.options.MaxAge) && !n.store.Blocked(r.Hash)
}

// Locate returns the record of a blob in the bucket, or ErrNotFound. It asks the bucket only
// if the catalog has no visible record, since another node may just have stored the blob.
func (n *Node) Locate(ctx context.Context, h blob.Hash) (*blob.Record, error) {
	if err := n.bucket.Err(); err != nil {
		return nil, err
	}
	found, err := n.Find(h)
	if err == nil && !n.isVisible(found) {
		return n.LookUp(ctx, h)
	}
	return found, err
}

// Open returns the bytes from start up to end of a blob that Locate found with this file. If
// the object has been replaced by one with another name, it reads that one. It returns
// ErrNotFound if the blob has gone.
func (n *Node) Open(ctx context.Context, h blob.Hash, file blob.File, start, end int64) (io.ReadCloser, error) {
	for range maxSnapshotAttempts {
		body, err := n.bucket.Stream(ctx, blob.Path(h, file.Suffix), start, end, file.Size)
		if !errors.Is(err, s3.ErrNotFound) {
			return body, err
		}
		found, err := n.LookUp(ctx, h)
		if err != nil {
			return nil, err
		}
		file.Suffix = found.Files[0].Suffix
	}
	return nil, fmt.Errorf("%w: it lists an object that it does not send", blob.ErrUnavailable)
}
