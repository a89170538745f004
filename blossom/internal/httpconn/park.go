package httpconn

import "time"

// This file parks idle connections. fasthttp holds two buffers, a RequestCtx and a deep stack for
// each connection until it ends, and cannot release the read buffer when bodies are streamed. So an
// idle connection tells fasthttp that it has ended, and waits on a new, small goroutine. When a
// request comes, fasthttp gets the connection again as if it were new.

const (
	// ParkDelay is how long a connection must be silent between requests before it is parked. It is
	// short so that a burst of connections does not hold fasthttp's memory all at once.
	ParkDelay = 10 * time.Millisecond
	// BusyParkDelay replaces ParkDelay once a connection has made busyRequests. Parking costs about
	// as much as a small hit, and on a loaded server even busy connections wait longer than ParkDelay.
	BusyParkDelay = time.Second
	busyRequests  = 16
	// parkedBufferSize is how much a parked connection reads. It holds a browser's GET. A longer
	// request does not take the fast path.
	parkedBufferSize = 1 << 10
)

// parkDelay returns how long the connection may be silent before it is parked.
func (c *Conn) parkDelay() time.Duration {
	if c.fast.requests >= busyRequests {
		return BusyParkDelay
	}
	return ParkDelay
}

// park takes over a connection that fasthttp has given up, and reports whether it did. It does not
// if the connection is closed, or the listener is.
func (l *Listener) park(c *Conn) bool {
	if c.IsClosed() {
		return false
	}
	l.mu.Lock()
	closed := l.parked == nil
	if !closed {
		l.parked[c] = struct{}{}
	}
	l.mu.Unlock()
	if closed {
		_ = c.Close()
		return false
	}
	c.wasParked = true
	go l.awaitRequest(c)
	return true
}

// awaitRequest waits for the first bytes of a parked connection's next request, and then has
// fasthttp serve the connection. It closes a connection that ends or stays idle for too long.
func (l *Listener) awaitRequest(c *Conn) {
	buffer := make([]byte, parkedBufferSize)
	_ = c.SetReadDeadline(time.Now().Add(l.options.IdleTimeout))
	if n, _ := c.Conn.Read(buffer); n > 0 {
		c.fast.pending, c.fast.enabled = buffer[:n], true
		_ = l.options.ServeConn(c)
		return
	}
	_ = c.Close()
	l.remove(c)
}

// unpark is called when fasthttp begins to read a request. fasthttp takes the first request after
// parking for a connection's first, and so does not set its deadline.
func (l *Listener) unpark(c *Conn) {
	if !c.wasParked {
		return
	}
	c.wasParked = false
	_ = c.SetReadDeadline(time.Now().Add(l.options.HeaderTimeout))
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.parked, c)
}

// Close stops accepting and parking connections. It closes those that are parked, or have used only
// the fast path since, because fasthttp's shutdown does not know them as idle.
func (l *Listener) Close() error {
	err := l.Listener.Close()
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.parked {
		_ = c.Close()
	}
	l.parked = nil
	return err
}
