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

// The values of fastPath.state.
const (
	fastPathIdle int32 = iota
	fastPathBusy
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
	// enabled is true between requests, if there is a FastHandler.
	enabled bool
	// state keeps a shutdown, to which the connection looks idle, from cutting a response.
	state atomic.Int32

	// date is the Date header's value for the Unix second dateSecond.
	date       []byte
	dateSecond int64
}

// readFast answers requests on the fast path for as long as it can, and returns the first bytes
// that it has not answered. It returns io.EOF once the connection is closed.
func (c *Conn) readFast(p []byte) (n int, err error) {
	for {
		if n, err = c.Conn.Read(p); err != nil || !c.Answer(p[:n]) {
			return n, err
		}
		if c.socket.CanReadFast() && !c.isTLS() && !c.IsClosed() {
			if n, err = c.socket.ReadFast(p, c); !errors.Is(err, os.ErrDeadlineExceeded) {
				return n, err
			}
		}
		if c.IsClosed() {
			return 0, io.EOF
		}
		_ = c.SetReadDeadline(time.Now().Add(c.options.IdleTimeout))
	}
}

// Answer passes request to the FastHandler if it is exactly one simple read, and reports whether
// the request is dealt with. A failed write or a panic counts as dealt with, and ends the
// connection. With IsClosed, it implements socket.FastPath.
func (c *Conn) Answer(request []byte) (answered bool) {
	read, ok := httpparse.SimpleRead(request)
	if !ok || !c.fast.state.CompareAndSwap(fastPathIdle, fastPathBusy) {
		return false
	}
	defer func() {
		if cause := recover(); cause != nil {
			c.options.Log.Error().Msgf("panic: %v\n%s", cause, debug.Stack())
			c.fast.state.Store(fastPathClosed)
			answered = true
		}
		c.fast.state.CompareAndSwap(fastPathBusy, fastPathIdle)
	}()
	answered, err := c.options.FastHandler(c, read)
	if err != nil {
		c.fast.state.Store(fastPathClosed)
	}
	return answered
}

// IsClosed reports whether the connection takes no more requests, because Close was called or a
// response on the fast path failed.
func (c *Conn) IsClosed() bool { return c.fast.state.Load() == fastPathClosed }

// close stops the fast path, and reports whether it is sending a response. If so, readFast returns
// io.EOF after that response.
func (f *fastPath) close() (busy bool) { return f.state.Swap(fastPathClosed) == fastPathBusy }

// Date returns now in the form of a Date header. It formats at most once a second, and the result
// is valid until the next call.
func (c *Conn) Date(now time.Time) []byte {
	f := &c.fast
	if now.Unix() != f.dateSecond {
		f.date, f.dateSecond = now.UTC().AppendFormat(f.date[:0], http.TimeFormat), now.Unix()
	}
	return f.date
}
