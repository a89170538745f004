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

// lookupGroup lets callers share a look-up that begins after they came. Unlike with
// singleflight, none is given an answer from before an upload that it knows of.
type lookupGroup struct {
	mu sync.Mutex // guards both tables
	// running has a blob's look-up that is under way, and queued the one that will follow it.
	running, queued map[blob.Hash]*lookupCall
}

type lookupCall struct {
	done  chan struct{}
	found *blob.Record
	err   error
}

func (l *lookupGroup) do(h blob.Hash, work func() (*blob.Record, error)) (*blob.Record, error) {
	l.mu.Lock()
	if shared := l.queued[h]; shared != nil {
		l.mu.Unlock()
		<-shared.done
		return shared.found, shared.err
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
		own.err = ahead.err // a failure is shared, or the wait for it would double
	}
	if own.err == nil {
		own.found, own.err = work()
	}
	return own.found, own.err
}

func (l *lookupGroup) finish(h blob.Hash, own *lookupCall) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running[h] = l.queued[h]; l.running[h] == nil {
		delete(l.running, h)
	}
	delete(l.queued, h)
	close(own.done)
}

// LookUp returns the record of a live blob as the bucket has it now, or ErrNotFound.
func (n *Node) LookUp(ctx context.Context, h blob.Hash) (*blob.Record, error) {
	found, err := n.lookups.do(h, func() (*blob.Record, error) {
		known, err := n.Find(h)
		if err != nil {
			return nil, err
		}
		if known == nil { // then most likely there is none, which one request can tell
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
		if !errors.Is(err, s3.ErrAbsent) {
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
