package blossom

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"
)

const (
	// stallTimeout is how long a transfer may move no byte. fasthttp's own
	// timeouts cover a whole body, and would cut a long one.
	stallTimeout = time.Minute
	// stallTries is how often a write is tried within that time. The system wakes a writer
	// only once much of its buffer is free, so only trying shows that a slow reader has moved.
	stallTries = 4
	// A reader that has taken more than the buffers hold gets longer. Its own buffer has
	// grown by then, and it can read from that for minutes with nothing to show for it.
	provenBytes    = 8 << 20
	provenPatience = 10
	// farewellTimeout is for the alert that ends TLS, which a shutdown sends to one connection after another.
	farewellTimeout = 10 * time.Millisecond
)

// socket drops a reader that has stalled.
type socket struct {
	net.Conn
	stallTimeout time.Duration
	closing      atomic.Bool
	sent         atomic.Int64
}

// whileMoving calls send again each time that it runs out of time, until it has got nowhere for too long.
func (s *socket) whileMoving(send func(done int64) (int64, error)) (done int64, err error) {
	patience, closing := s.stallTimeout/stallTries, s.closing.Load()
	if closing {
		patience = farewellTimeout
	}
	for inVain, queued := 0, 0; ; {
		if err := s.SetWriteDeadline(time.Now().Add(patience)); err != nil {
			return done, err
		}
		n, err := send(done)
		done += n
		tries := stallTries
		if s.sent.Add(n) > provenBytes {
			tries *= provenPatience
		}
		if closing || !errors.Is(err, os.ErrDeadlineExceeded) {
			return done, err
		}
		// Short of memory, Linux shrinks a full buffer, and takes nothing until half of it has gone.
		before := queued
		if queued = unacknowledged(s.Conn); n > 0 || queued < before {
			inVain = 0
		} else if inVain++; inVain > tries {
			return done, err
		}
	}
}

func (s *socket) Write(p []byte) (int, error) {
	n, err := s.whileMoving(func(done int64) (int64, error) {
		n, err := s.Conn.Write(p[done:])
		return int64(n), err
	})
	return int(n), err
}

func (s *socket) sendFile(direct io.ReaderFrom, file *os.File, part *io.LimitedReader) (int64, error) {
	return s.whileMoving(func(int64) (int64, error) {
		left := part.N
		n, err := direct.ReadFrom(part)
		// Where Go falls back to copying, a timeout leaves bytes read but not sent.
		if unsent := left - part.N - n; unsent > 0 {
			if _, err := file.Seek(-unsent, io.SeekCurrent); err != nil {
				return n, err
			}
			part.N += unsent
		}
		return n, err
	})
}
