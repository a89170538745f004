package blossom

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"github.com/valyala/fasthttp"
)

const (
	// stallTimeout is how long a transfer may move no byte. fasthttp's own
	// timeouts cover a whole body, and would cut a long one.
	stallTimeout = time.Minute

	// Closing a socket with unread bytes resets it, and a client that is still
	// sending then loses our answer. So we read on, within bounds that fit a phone
	// sending a video to /media before it tries /upload.
	lingerBytes = 1 << 30
	lingerTime  = 10 * time.Minute
	lingerIdle  = 15 * time.Second

	acceptRetryDelay = 100 * time.Millisecond
)

// connections is a listener that knows its open connections.
type connections struct {
	net.Listener
	stallTimeout time.Duration
	log          zerolog.Logger

	mu   sync.Mutex // guards open
	open map[*conn]struct{}
	// inUse counts the connections that fasthttp has not let go of.
	inUse sync.WaitGroup
}

func newConnections(listener net.Listener, stallTimeout time.Duration, log zerolog.Logger) *connections {
	once := &zerolog.BurstSampler{Burst: 1, Period: time.Minute}
	return &connections{Listener: listener, stallTimeout: stallTimeout, log: log.Sample(once), open: map[*conn]struct{}{}}
}

// Accept waits out a lack of descriptors, on which fasthttp would stop serving for good.
func (cs *connections) Accept() (net.Conn, error) {
	for {
		accepted, err := cs.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, io.EOF
		}
		if err != nil {
			cs.log.Error().Err(err).Msg("cannot accept a connection")
			time.Sleep(acceptRetryDelay)
			continue
		}
		c := &conn{Conn: accepted, stallTimeout: cs.stallTimeout}
		cs.mu.Lock()
		cs.open[c] = struct{}{}
		cs.mu.Unlock()
		cs.inUse.Add(1)
		return c, nil
	}
}

// noteState is fasthttp's ConnState hook.
func (cs *connections) noteState(accepted net.Conn, state fasthttp.ConnState) {
	if c, ok := accepted.(*conn); ok && state == fasthttp.StateClosed {
		cs.mu.Lock()
		delete(cs.open, c)
		cs.mu.Unlock()
		cs.inUse.Done()
	}
}

// cutAll closes what is still open, and waits for the handlers to return.
func (cs *connections) cutAll() {
	cs.mu.Lock()
	for c := range cs.open {
		_ = c.Conn.Close()
	}
	cs.mu.Unlock()
	cs.inUse.Wait()
}

// conn drops a reader that has stalled, and can close without losing its last answer.
type conn struct {
	net.Conn
	stallTimeout time.Duration
	linger       atomic.Bool
}

// closeAfterResponse is for a request whose bytes we will not all read.
func closeAfterResponse(ctx *fasthttp.RequestCtx) {
	ctx.SetConnectionClose()
	if c, ok := ctx.Conn().(*conn); ok {
		c.linger.Store(true)
	}
}

func (c *conn) Close() error {
	if c.linger.Swap(false) {
		c.drain()
	}
	return c.Conn.Close()
}

func (c *conn) drain() {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	buffer := make([]byte, 32<<10)
	for left, start := lingerBytes, time.Now(); left > 0 && time.Since(start) < lingerTime; {
		_ = c.SetReadDeadline(time.Now().Add(lingerIdle))
		n, err := c.Read(buffer)
		if err != nil {
			return
		}
		left -= n
	}
}

// whileMoving calls send again each time that it runs out of time but got somewhere.
func (c *conn) whileMoving(send func(done int64) (int64, error)) (done int64, err error) {
	for {
		if err := c.SetWriteDeadline(time.Now().Add(c.stallTimeout)); err != nil {
			return done, err
		}
		n, err := send(done)
		done += n
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return done, err
		}
	}
}

func (c *conn) Write(p []byte) (int, error) {
	n, err := c.whileMoving(func(done int64) (int64, error) {
		n, err := c.Conn.Write(p[done:])
		return int64(n), err
	})
	return int(n), err
}

// ReadFrom lets a part of a file go by sendfile. Anything else goes out as it is
// read, with no buffer to wait for.
func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	socket, direct := c.Conn.(io.ReaderFrom)
	if part, ok := r.(*io.LimitedReader); ok && direct {
		if file, ok := part.R.(*os.File); ok {
			return c.sendFile(socket, file, part)
		}
	}
	return io.Copy(struct{ io.Writer }{c}, r)
}

func (c *conn) sendFile(socket io.ReaderFrom, file *os.File, part *io.LimitedReader) (int64, error) {
	return c.whileMoving(func(int64) (int64, error) {
		left := part.N
		n, err := socket.ReadFrom(part)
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
