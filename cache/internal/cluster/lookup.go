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
	mu sync.Mutex // guards both tables
	// running has a blob's look-up that is under way, and queued the one that will follow it.
	running, queued map[blob.Hash]*lookupCall
}

// lookupCall is one look-up. Its results may be read once done is closed.
type lookupCall struct {
	done  chan struct{}
	found *blob.Record
	err   error
}

// do returns the result of work, from a call that begins after do was called. If a look-up
// of the blob is running, all who come meanwhile wait for one more. If the running one
// fails, they get its error.
func (l *lookupGroup) do(h blob.Hash, work func() (*blob.Record, error)) (*blob.Record, error) {
	l.mu.Lock()
	if waiting := l.queued[h]; waiting != nil {
		l.mu.Unlock()
		<-waiting.done
		return waiting.found, waiting.err
	}
	own, ahead := &lookupCall{done: make(chan struct{})}, l.running[h]
	if ahead != nil {
		l.queued[h] = own
	} else {
		l.running[h] = own
	}
	l.mu.Unlock()
	defer l.finish(h, own)

	if ahead != nil {
		<-ahead.done
		own.err = ahead.err // take over a failure, or callers would wait for two time-outs
	}
	if own.err == nil {
		own.found, own.err = work()
	}
	return own.found, own.err
}

// finish ends a look-up, wakes its callers, and makes the queued one, if any, the running
// one.
func (l *lookupGroup) finish(h blob.Hash, own *lookupCall) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running[h] = l.queued[h]; l.running[h] == nil {
		delete(l.running, h)
	}
	delete(l.queued, h)
	close(own.done)
}

// LookUp asks the bucket for a blob's record, and updates the catalog with the answer. It
// returns ErrNotFound for a blob that is absent, expired or blocked.
func (n *Node) LookUp(ctx context.Context, h blob.Hash) (*blob.Record, error) {
	found, err := n.lookups.do(h, func() (*blob.Record, error) {
		known, err := n.Find(h)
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
// has not expired and is not blocked.
func (n *Node) isVisible(r *blob.Record) bool {
	return r != nil && !r.Expired(n.options.Now(), n.options.MaxAge) && !n.store.Blocked(r.Hash)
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
