package httpconn

import (
	"errors"
	"io"
	"net/http"
	"os"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
)

// These are the values of fastPath.state, which is fastPathIdle or a set of the other flags.
const (
	// fastPathIdle means that no flag is set, so the connection may answer, be parked or be closed.
	fastPathIdle int32 = 0
	// fastPathBusy is set while a response is being sent.
	fastPathBusy int32 = 1 << iota
	// fastPathParking lasts from the io.EOF that makes fasthttp give up an idle connection until
	// fasthttp's call of Close.
	fastPathParking
	// fastPathClosed is set once the connection is to be closed. A response that is being sent finishes first.
	fastPathClosed
)

// FastHandler answers a GET or HEAD of a whole blob by writing the response to c. If it returns
// false it must have written nothing, and fasthttp gets the request. An error closes the
// connection.
type FastHandler func(c *Conn, read httpparse.BlobRead) (answered bool, err error)

// fastPath is one connection's state for the fast path, which answers simple reads of stored blobs
// while fasthttp waits for the connection's next request. All other requests reach fasthttp
// untouched. fasthttp's work for a request is a quarter of a small hit's cost.
type fastPath struct {
	// enabled is true between requests.
	enabled bool
	// requests counts the connection's requests after its first, but not pipelined ones.
	requests int64
	// pending holds the bytes that woke a parked connection, until they are read.
	pending []byte
	// state keeps a shutdown, to which the connection looks idle, from cutting a response.
	state atomic.Int32

	// date is the Date header's value for the Unix second dateSecond.
	date       []byte
	dateSecond int64
}

// readFast waits for the next request. It answers requests on the fast path for as long as it can,
// and returns the first bytes that it has not answered. Its only error is io.EOF, which means that
// the connection has ended or is to be parked.
func (c *Conn) readFast(p []byte) (int, error) {
	if n := copy(p, c.fast.pending); n > 0 {
		c.fast.pending = nil
		if !c.Answer(p[:n]) && !c.IsClosed() {
			return n, nil
		}
	}
	for !c.IsClosed() {
		_ = c.SetReadDeadline(time.Now().Add(c.parkDelay()))
		n, err := c.Conn.Read(p)
		switch {
		case n == 0 && errors.Is(err, os.ErrDeadlineExceeded):
			c.fast.state.CompareAndSwap(fastPathIdle, fastPathParking)
			return 0, io.EOF
		case n == 0:
			return 0, io.EOF
		case !c.Answer(p[:n]):
			return n, nil
		case c.socket.CanReadFast() && !c.isTLS() && !c.IsClosed():
			if n, err = c.socket.ReadFast(p, c, c.parkDelay()); err == nil {
				return n, nil
			}
			if !errors.Is(err, os.ErrDeadlineExceeded) {
				return 0, io.EOF
			}
		}
	}
	return 0, io.EOF
}

// Answer passes request to the FastHandler if it is exactly one simple read, and reports whether
// the request is dealt with. A failed write or a panic counts as dealt with, and ends the
// connection. With IsClosed, it implements socket.FastPath.
func (c *Conn) Answer(request []byte) (answered bool) {
	c.fast.requests++
	read, ok := httpparse.SimpleRead(request)
	if !ok || c.options.FastHandler == nil || !c.fast.state.CompareAndSwap(fastPathIdle, fastPathBusy) {
		return false
	}
	defer func() {
		if cause := recover(); cause != nil {
			c.options.Log.Error().Msgf("panic: %v\n%s", cause, debug.Stack())
			c.fast.state.Or(fastPathClosed)
			answered = true
		}
		c.fast.state.And(^fastPathBusy)
	}()
	answered, err := c.options.FastHandler(c, read)
	if err != nil {
		c.fast.state.Or(fastPathClosed)
	}
	return answered
}

// IsClosed reports whether the connection takes no more requests, because Close was called or a
// response on the fast path failed.
func (c *Conn) IsClosed() bool { return c.fast.state.Load()&fastPathClosed != 0 }

// close stops the fast path, and reports whether the socket must stay open. It must if a response is
// being sent, after which readFast returns io.EOF. It also must for the one call with which fasthttp
// gives up a connection that is to be parked, and that call stops nothing.
func (f *fastPath) close() (keepOpen bool) {
	return f.state.CompareAndSwap(fastPathParking, fastPathIdle) || f.state.Or(fastPathClosed)&fastPathBusy != 0
}

// Date returns now in the form of a Date header. It formats at most once a second, and the result
// is valid until the next call.
func (c *Conn) Date(now time.Time) []byte {
	f := &c.fast
	if now.Unix() != f.dateSecond {
		f.date, f.dateSecond = now.UTC().AppendFormat(f.date[:0], http.TimeFormat), now.Unix()
	}
	return f.date
}
