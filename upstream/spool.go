package upstream

import (
	"context"
	"io"
	"sync"

	"github.com/drupe-cache/drupe/cache"
)

// spool is a blob on disk that may still be arriving.
type spool struct {
	holders
	file spoolFile

	mu      sync.Mutex // guards all below
	changed broadcast
	info    cache.Info
	// readable stays short of the end until the blob is verified, so that no
	// reader can complete a wrong one.
	readable int64
	verified bool
	err      error
}

type spoolFile interface {
	io.ReaderAt
	io.Closer
}

// newSpool returns a spool that the caller holds. The last to release it closes the file.
func newSpool(file spoolFile) *spool {
	s := &spool{file: file}
	s.onLast = func() { _ = file.Close() }
	s.hold()
	return s
}

func (s *spool) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.changed.notify()
}

func (s *spool) describe(info cache.Info) { s.update(func() { s.info = info }) }

// arrived says how many unverified bytes are on disk.
func (s *spool) arrived(size int64) { s.update(func() { s.readable = size - 1 }) }

func (s *spool) complete(info cache.Info) {
	s.update(func() { s.info, s.readable, s.verified = info, info.Size, true })
}

func (s *spool) fail(err error) { s.update(func() { s.err = err }) }

// waitPast returns how many bytes are readable, once that is more than offset or final.
func (s *spool) waitPast(ctx context.Context, offset int64) (int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.readable <= offset && !s.verified && s.err == nil {
		if err := s.changed.wait(ctx, &s.mu); err != nil {
			return 0, err
		}
	}
	return s.readable, s.err
}
