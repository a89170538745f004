package upstream

import (
	"context"
	"io"
	"sync"
	"sync/atomic"

	"github.com/drupe-cache/drupe/cache"
)

// spool is a blob that may still be arriving, for any number of readers to follow.
type spool struct {
	// holders counts the download and its streams. The last of them closes the file.
	refs atomic.Int32
	// file is set before any state that lets it be read.
	file spoolFile

	mu    sync.Mutex // guards state and changed
	state progress
	// changed is closed at the next change, if anyone waits for one.
	changed chan struct{}
}

type spoolFile interface {
	io.ReaderAt
	io.Closer
}

// progress is how far a spool has got.
type progress struct {
	received int64
	// large is set once the blob is known to be too large to verify before it is sent.
	large bool
	// info is set with large or verified. Until verified, its size is the source's word, or -1.
	info     cache.Info
	verified bool
	// err says why no more will arrive.
	err error
}

func (p progress) done() bool { return p.verified || p.err != nil }

// hold may be called only while another hold is known to stand.
func (s *spool) retain() { s.refs.Add(1) }

func (s *spool) release() {
	if s.refs.Add(-1) == 0 && s.file != nil {
		_ = s.file.Close()
	}
}

func (s *spool) update(change func(*progress)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.state)
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

func (s *spool) progress() progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// await returns once the spool is over or enough has happened, and fails only when ctx ends.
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
