package upstream

import (
	"context"
	"io"
	"sync"
	"sync/atomic"

	"github.com/drupe-cache/drupe/cache"
)

// spool holds a download's bytes and progress, so that any number of readers can read the
// blob while it is still arriving.
type spool struct {
	// refs counts the download and the requests that have joined it. The last release
	// closes the file.
	refs atomic.Int32
	// file is set before any state is published that lets it be read.
	file spoolFile

	mu    sync.Mutex // guards state and changed
	state progress
	// changed is closed at the next change, if anyone waits for one.
	changed chan struct{}
}

// spoolFile holds a spool's bytes. It is a scratch, or the stored blob's file.
type spoolFile interface {
	io.ReaderAt
	io.Closer
}

// progress says how far a download has got.
type progress struct {
	received int64
	// large is set once the blob is known to be too large to verify before it is sent.
	large bool
	// info is set together with large or verified. Until verified, its size is what the
	// source says, or -1.
	info     cache.Info
	verified bool
	// err says why no more will arrive.
	err error
}

// done reports whether the download has ended, either verified or failed.
func (p progress) done() bool { return p.verified || p.err != nil }

// retain adds a reference to the spool. Apart from the first call, it may be called only
// while another reference is known to be held.
func (s *spool) retain() { s.refs.Add(1) }

// release drops a reference, and closes the file with the last one.
func (s *spool) release() {
	if s.refs.Add(-1) == 0 && s.file != nil {
		_ = s.file.Close()
	}
}

// update calls change on the state with s.mu held, and wakes all who wait in await.
func (s *spool) update(change func(*progress)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.state)
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// progress returns a copy of the current state.
func (s *spool) progress() progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// await waits until the download is done or enough returns true, and returns the state at
// that point. It fails only when ctx ends; the download's own error is in the state.
func (s *spool) await(ctx context.Context, enough func(progress) bool) (progress, error) {
	for {
		s.mu.Lock()
		if s.changed == nil {
			s.changed = make(chan struct{})
		}
		state, changed := s.state, s.changed
		s.mu.Unlock()
		if state.done() || enough(state) {
			return state, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return state, ctx.Err()
		}
	}
}
