package cache

import (
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// lookupGroup lets callers share a look-up that begins after they came. Unlike with
// singleflight, none is given an answer from before an upload that it knows of.
type lookupGroup struct {
	mu sync.Mutex // guards both tables
	// running has a blob's look-up that is under way, and queued the one that will follow it.
	running, queued map[Hash]*lookupCall
}

type lookupCall struct {
	done  chan struct{}
	found *blob.Record
	err   error
}

func (l *lookupGroup) do(h Hash, work func() (*blob.Record, error)) (*blob.Record, error) {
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

func (l *lookupGroup) finish(h Hash, own *lookupCall) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running[h] = l.queued[h]; l.running[h] == nil {
		delete(l.running, h)
	}
	delete(l.queued, h)
	close(own.done)
}
