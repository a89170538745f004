package upstream

import (
	"context"
	"errors"
	"io"
	"math"
	"sync"

	"github.com/drupe-cache/drupe/cache"
)

// Stream is one reader's view of a blob that may still be arriving. Its reads
// wait for bytes until the context given to Fetch ends. The last byte comes only
// once the whole is verified; if it is wrong, reads fail instead.
type Stream struct {
	spool   *spool
	ctx     context.Context
	closing sync.Once
}

// Info describes the blob. Until it is verified, the size is only what the
// source claims, or -1 if it claims none.
func (s *Stream) Info() (info cache.Info, verified bool) {
	s.spool.mu.Lock()
	defer s.spool.mu.Unlock()
	return s.spool.info, s.spool.verified
}

// Wait returns once the blob is verified, or has failed.
func (s *Stream) Wait() error {
	_, err := s.spool.waitPast(s.ctx, math.MaxInt64)
	return err
}

// From returns a reader of the bytes from offset on, which gives them as they arrive.
func (s *Stream) From(offset int64) io.Reader { return &follower{s, offset} }

// Close gives up the view. The fetch goes on.
func (s *Stream) Close() error {
	s.closing.Do(s.spool.release)
	return nil
}

type follower struct {
	stream *Stream
	offset int64
}

func (f *follower) Read(p []byte) (int, error) {
	spool := f.stream.spool
	readable, err := spool.waitPast(f.stream.ctx, f.offset)
	if err != nil {
		return 0, err
	}
	if readable <= f.offset {
		return 0, io.EOF
	}
	n, err := spool.file.ReadAt(p[:min(int64(len(p)), readable-f.offset)], f.offset)
	f.offset += int64(n)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // the file was cut short under us
	}
	return n, err
}
