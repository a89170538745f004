// Package socket wraps a network connection with cheap deadlines, detection of stalled clients and,
// on Linux, raw system calls. It knows no HTTP.
//
// Begin with Socket. transport.go has SendBuffer and the portable way to send one, and
// transport_linux.go has the raw system calls.
package socket

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
)

const (
	// stallTries is how many times a blocked write is tried within the stall timeout. The system
	// wakes a writer only once much of its buffer is free, so only a new try shows that a slow
	// client has read something.
	stallTries = 4
	// LongTransferBytes is how much must have been sent on a connection before its stall timeout is
	// multiplied by longTransferFactor. That is more than the socket buffers hold. The client's own
	// buffer has grown by then, and the client can read from it for minutes with no progress that
	// the server could see.
	LongTransferBytes  = 8 << 20
	longTransferFactor = 10
	// closingTimeout limits a write after BeginClosing. That write is the alert that ends TLS,
	// which a shutdown sends to one connection after another.
	closingTimeout = 10 * time.Millisecond
)

// Socket is a net.Conn whose writes fail once the client has taken no bytes for the stall timeout.
// A slow client that keeps reading is never cut.
//
// Moving a deadline costs a timer update, and would be done three times for each request. So a
// timer that is set too early is left to fire, and is moved only then.
type Socket struct {
	net.Conn
	transport    transport
	stallTimeout time.Duration
	// closing is set by BeginClosing.
	closing atomic.Bool
	// sent counts the bytes sent in the connection's whole life.
	sent int64

	// readDeadline is the deadline that the caller asked for, and readTimer is the one that is set
	// on the connection. The zero time means no deadline.
	readDeadline, readTimer time.Time
	// hasWriteTimer is true if a write deadline is set that has not been seen to pass.
	hasWriteTimer bool
	// outgoing holds the bytes of the Send under way. As a field, it spares each write an
	// allocation.
	outgoing SendBuffer
}

// New wraps c. stallTimeout is how long a write may make no progress before it fails.
func New(c net.Conn, stallTimeout time.Duration) *Socket {
	return &Socket{Conn: c, transport: newTransport(c), stallTimeout: stallTimeout}
}

// BeginClosing makes each later write give up after a few milliseconds, so that closing never waits
// for a stalled client. It may be called from any goroutine.
func (s *Socket) BeginClosing() { s.closing.Store(true) }

// Unacknowledged returns how many written bytes the client has not acknowledged, or 0 if that is
// not known.
func (s *Socket) Unacknowledged() int { return unacknowledged(s.Conn) }

// SetReadDeadline records the deadline for later reads. Unlike that of net.Conn, it does not affect
// a read under way.
func (s *Socket) SetReadDeadline(t time.Time) error {
	s.readDeadline = t
	return nil
}

// setReadTimer sets the read deadline of the underlying connection.
func (s *Socket) setReadTimer(t time.Time) error {
	s.readTimer = t
	return s.Conn.SetReadDeadline(t)
}

// Read reads within the deadline given to SetReadDeadline. It moves the timer only if the timer
// would fire too late, or has fired too early.
func (s *Socket) Read(p []byte) (int, error) {
	timerIsLate := !s.readDeadline.IsZero() && (s.readTimer.IsZero() || s.readDeadline.Before(s.readTimer))
	if !timerIsLate {
		if n, err := s.transport.Read(p); err == nil || s.readTimer.Equal(s.readDeadline) || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
	}
	if err := s.setReadTimer(s.readDeadline); err != nil {
		return 0, err
	}
	return s.transport.Read(p)
}

// FastPath answers some requests from within ReadFast, so that the caller never sees them.
type FastPath interface {
	// Answer reports whether the bytes were one whole request, which it has dealt with. It must
	// return false for bytes that fill the whole read buffer.
	Answer(request []byte) bool
	// IsClosed reports whether the connection must take no more requests.
	IsClosed() bool
}

// CanReadFast reports whether ReadFast may be called. That needs a bare TCP connection on Linux.
func (s *Socket) CanReadFast() bool {
	_, ok := s.transport.(fastReader)
	return ok
}

// ReadFast offers the bytes of each read to fast, and returns the first bytes that fast does not
// answer. After an answer it waits for the next request without first making a read that would find
// nothing, which saves a system call for each request.
//
// It returns io.EOF once fast is closed. After timeout, however many requests it has answered, it
// returns os.ErrDeadlineExceeded, and the caller goes on with Read. A client that hangs up together
// with its request can go unnoticed until then.
func (s *Socket) ReadFast(p []byte, fast FastPath, timeout time.Duration) (int, error) {
	if err := s.setReadTimer(time.Now().Add(timeout)); err != nil {
		return 0, err
	}
	return s.transport.(fastReader).readFast(p, fast)
}

// Write is Send for bytes in memory.
func (s *Socket) Write(p []byte) (int, error) {
	left, err := s.Send(SendBuffer{Body: p})
	return len(p) - len(left.Body), err
}

// Send writes p, and returns the part of it that was not sent. It tries again after each timeout,
// until the client has made no progress for the stall timeout, which is longer after
// LongTransferBytes. After BeginClosing it tries only once. The error errors.ErrUnsupported means
// that the file cannot be sent directly, and the caller must copy it.
func (s *Socket) Send(p SendBuffer) (left SendBuffer, err error) {
	timeout, closing := s.stallTimeout/stallTries, s.closing.Load()
	if closing {
		timeout, s.hasWriteTimer = closingTimeout, false
	}
	s.outgoing = p
	defer func() { left, s.outgoing = s.outgoing, SendBuffer{} }()
	for stalledTries, queued := 0, 0; ; s.hasWriteTimer = false {
		if !s.hasWriteTimer {
			if err := s.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
				return left, err
			}
			s.hasWriteTimer = true
		}
		size := s.outgoing.Size()
		err := s.transport.send(&s.outgoing)
		n, tries := size-s.outgoing.Size(), stallTries
		if s.sent += n; s.sent > LongTransferBytes {
			tries *= longTransferFactor
		}
		if err == nil || closing || !errors.Is(err, os.ErrDeadlineExceeded) {
			return left, err
		}
		// Short of memory, Linux shrinks a full buffer, and takes nothing until half of it has gone.
		// So a send queue that has become shorter counts as progress too.
		before := queued
		if queued = unacknowledged(s.Conn); n > 0 || queued < before {
			stalledTries = 0
		} else if stalledTries++; stalledTries > tries {
			return left, err
		}
	}
}
