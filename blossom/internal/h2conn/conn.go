// Package h2conn is the connection between net/http's HTTP/2 server and TLS. It adds what that
// server lacks: many frames sent in one system call, and one bound on the request bodies that all
// connections hold in memory.
//
// Begin with Conn. budget.go has the bound.
package h2conn

import (
	"crypto/tls"
	"net"
	"runtime"
	"sync"
	"time"
)

const (
	// largeBatch is the most bytes of frames that are sent in one system call. A connection gets
	// smallBatch instead for slowPeriod after a send that took more than slowSend, since a slow
	// client keeps two buffers for long.
	largeBatch = 256 << 10
	smallBatch = 32 << 10
	slowSend   = 100 * time.Millisecond
	slowPeriod = 10 * time.Second
	// recordBytes is the room in a buffer for what TLS adds to a batch.
	recordBytes = 4 << 10
)

var (
	largeBuffers = sync.Pool{New: func() any { return new([largeBatch + recordBytes]byte) }}
	smallBuffers = sync.Pool{New: func() any { return new([smallBatch + recordBytes]byte) }}
)

// newBuffer returns an empty buffer for a batch of size bytes. It must be given to freeBuffer.
func newBuffer(size int) []byte {
	if size > smallBatch {
		return largeBuffers.Get().(*[largeBatch + recordBytes]byte)[:0]
	}
	return smallBuffers.Get().(*[smallBatch + recordBytes]byte)[:0]
}

func freeBuffer(buffer []byte) {
	switch buffer = buffer[:cap(buffer)]; len(buffer) - recordBytes {
	case largeBatch:
		largeBuffers.Put((*[largeBatch + recordBytes]byte)(buffer))
	case smallBatch:
		smallBuffers.Put((*[smallBatch + recordBytes]byte)(buffer))
	}
}

// isFull reports whether a buffer holds a whole batch.
func isFull(buffer []byte) bool { return len(buffer) == cap(buffer)-recordBytes }

// Records is the net.Conn beneath TLS. It passes writes on, except that it gathers the records of
// a Conn's batch, which crypto/tls would send with a system call each.
type Records struct {
	net.Conn
	// mu guards gathered and writes to Conn, since a read can make TLS write too.
	mu sync.Mutex
	// gathered is nil between batches.
	gathered []byte
}

func (r *Records) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.gathered == nil {
		return r.Conn.Write(p)
	}
	r.gathered = append(r.gathered, p...)
	return len(p), nil
}

// send encrypts a batch with secure, frees it, and sends its records in one write.
func (r *Records) send(secure net.Conn, batch []byte) error {
	r.mu.Lock()
	r.gathered = newBuffer(len(batch))
	r.mu.Unlock()
	_, err := secure.Write(batch)
	freeBuffer(batch)

	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		_, err = r.Conn.Write(r.gathered)
	}
	freeBuffer(r.gathered)
	r.gathered = nil
	return err
}

// Conn is a TLS connection whose writes are queued, and sent in batches by Run. It holds no buffer
// while there is nothing to send.
type Conn struct {
	// Conn is the TLS connection. Its other methods are hidden, since net/http takes for HTTP/1.1 a
	// connection that has a ConnectionState and is not a *tls.Conn.
	net.Conn
	records *Records
	budget  *Budget

	// reading is held during a Read, and guards incoming.
	reading  sync.Mutex
	incoming frameScanner

	mu sync.Mutex // guards the fields below
	// hasWork wakes Run, and hasRoom wakes a Write or Read that waits.
	hasWork, hasRoom sync.Cond
	queued           []byte
	batchBytes       int
	sending, closed  bool
	outgoing         frameScanner
	// unread is how many bytes of request bodies count toward the budget.
	unread int64
}

// New returns a Conn for secure, which must lie over records and have finished its handshake.
func New(secure *tls.Conn, records *Records, budget *Budget) *Conn {
	c := &Conn{Conn: secure, records: records, budget: budget, batchBytes: largeBatch, incoming: frameScanner{skip: prefaceBytes}}
	c.hasWork.L, c.hasRoom.L = &c.mu, &c.mu
	return c
}

// Write queues p, and waits only while a whole batch is queued.
func (c *Conn) Write(p []byte) (n int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addUnread(-c.outgoing.scan(p).granted)
	for n < len(p) {
		switch {
		case c.closed:
			return n, net.ErrClosed
		case c.queued == nil:
			c.queued = newBuffer(c.batchBytes)
			c.hasWork.Signal()
		case isFull(c.queued):
			c.hasRoom.Wait()
		default:
			part := p[n:min(len(p), n+cap(c.queued)-recordBytes-len(c.queued))]
			c.queued = append(c.queued, part...)
			n += len(part)
		}
	}
	return n, nil
}

// Run sends what is written, until a write fails, or Close has been called and all is sent.
func (c *Conn) Run() error {
	var slowUntil time.Time
	for size := largeBatch; ; {
		batch := c.nextBatch(size)
		if batch == nil {
			return nil
		}
		began := time.Now()
		if err := c.records.send(c.Conn, batch); err != nil {
			_ = c.Close()
			return err
		}
		if took := time.Since(began); took > slowSend {
			size, slowUntil = smallBatch, began.Add(took+slowPeriod)
		} else if began.After(slowUntil) {
			size = largeBatch
		}
	}
}

// nextBatch waits for queued bytes and takes them, and sets the size of later batches. It returns
// nil once no more will come. It lets other goroutines run for as long as they add to the batch, so
// a lone frame does not wait.
func (c *Conn) nextBatch(size int) (batch []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sending, c.batchBytes = false, size
	for c.queued == nil && !c.closed {
		c.hasWork.Wait()
	}
	for seen := 0; seen < len(c.queued) && !isFull(c.queued); {
		seen = len(c.queued)
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
	}
	batch, c.queued, c.sending = c.queued, nil, true
	c.hasRoom.Broadcast()
	return batch
}

// IsSending reports whether a batch is on its way to the socket. That is nearly always so while the
// network holds the connection back.
func (c *Conn) IsSending() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sending
}

// Read reads from TLS. It first waits while the connection holds more than the budget allows.
func (c *Conn) Read(p []byte) (int, error) {
	c.reading.Lock()
	defer c.reading.Unlock()
	if !c.awaitBudget() {
		return 0, net.ErrClosed
	}
	n, err := c.Conn.Read(p)
	if data := c.incoming.scan(p[:n]).data; data > 0 {
		c.mu.Lock()
		c.addUnread(data)
		c.mu.Unlock()
	}
	return n, err
}

// Close makes later reads and writes fail. What is queued is still sent. The caller of Run closes
// the TLS connection, which also ends a Read that is under way.
func (c *Conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addUnread(-c.unread)
	c.closed = true
	c.hasWork.Signal()
	c.hasRoom.Broadcast()
	return nil
}

// AwaitRead returns once no Read is under way. After Close, the caller may then read the socket.
func (c *Conn) AwaitRead() {
	c.reading.Lock()
	defer c.reading.Unlock()
}

// SetWriteDeadline does nothing, since the socket has its own limit on a write that stalls.
func (c *Conn) SetWriteDeadline(time.Time) error { return nil }
