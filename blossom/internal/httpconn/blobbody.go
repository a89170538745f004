package httpconn

import (
	"errors"
	"io"

	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/blossom/internal/socket"
	"github.com/drupe-cache/drupe/cache"
)

// CopyBufferSize is the size of the buffer through which a blob is copied when it cannot be sent
// directly. It is only two TLS records, since a slow client keeps its buffer for long.
const CopyBufferSize = 32 << 10

// blobBody is the body stream of a response with a blob from the local store. It sends the blob in
// the same system call or packet as the headers.
//
// fasthttp does that only for a bare TCP connection and bytes in memory. So fasthttp is made to
// flush the headers, which Conn.Write keeps back, and the body bypasses fasthttp's buffer. Each
// connection has one blobBody, which its responses use in turn.
type blobBody struct {
	conn *Conn

	// loan is the blob to send, and is nil between responses. part is the range to send, and head
	// collects the headers that go before it.
	loan *cache.Loan
	part httpparse.Span
	head []byte
	// lender, if set, owns the bytes of a loan that is not the store's.
	lender io.Closer
}

// AttachBlob makes a part of a borrowed blob the body of response. The loan is returned when
// fasthttp closes the body.
func (c *Conn) AttachBlob(response *fasthttp.Response, loan *cache.Loan, part httpparse.Span) {
	b := &c.body
	response.SetBodyStream(b, int(part.Length))
	response.ImmediateHeaderFlush = true
	b.loan, b.part, b.head = loan, part, b.head[:0]
}

// AttachBytes is AttachBlob for a blob in memory that is not the store's. lender is closed with the body.
func (c *Conn) AttachBytes(response *fasthttp.Response, data []byte, part httpparse.Span, lender io.Closer) {
	c.AttachBlob(response, &cache.Loan{Bytes: data}, part)
	c.body.lender = lender
}

// Close returns the loan.
func (b *blobBody) Close() error {
	if b.lender != nil {
		_ = b.lender.Close()
	}
	b.loan.Return()
	b.loan, b.lender = nil, nil
	return nil
}

// SupportsBodyWriteTo tells fasthttp to call WriteTo, and not Read.
func (b *blobBody) SupportsBodyWriteTo() bool { return true }

// Read is never called. It exists because a body stream must be an io.Reader.
func (b *blobBody) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }

// WriteTo sends the headers and the blob straight to the connection, and ignores the writer that it
// is given.
func (b *blobBody) WriteTo(io.Writer) (int64, error) { return b.conn.SendBlob(b.head, b.loan, b.part) }

// SendBlob sends head and then a part of a borrowed blob. It returns how many of the blob's bytes
// were sent, and counts them in the Exchange and the Meter. The caller keeps the loan.
func (c *Conn) SendBlob(head []byte, loan *cache.Loan, part httpparse.Span) (sent int64, err error) {
	for ; err == nil && (len(head) > 0 || sent < part.Length); head = nil {
		start, length := part.Start+sent, min(part.Length-sent, meterStep)
		p := socket.SendBuffer{Head: head, File: loan.File, Offset: start, Length: length}
		if p.File == nil {
			p = socket.SendBuffer{Head: head, Body: loan.Bytes[start:][:length]}
		}
		p, err = c.send(p)
		n := max(length-p.Size(), 0)
		sent += n
		c.Exchange.countSent(c.options.Meter, n)
	}
	if err == nil {
		c.options.Meter.Downloads.Add(1)
	}
	return sent, err
}

// send writes p, and returns what is left of it after an error. It hands p to the socket where it
// can, and copies it through a buffer under TLS or where there is no sendfile.
func (c *Conn) send(p socket.SendBuffer) (left socket.SendBuffer, err error) {
	if !c.isTLS() {
		if p, err = c.socket.Send(p); err == nil || !errors.Is(err, errors.ErrUnsupported) {
			return p, err
		}
	}
	buffer := c.options.CopyBuffers.Get().(*[CopyBufferSize]byte)
	defer c.options.CopyBuffers.Put(buffer)
	for p.Size() > 0 {
		rest := p
		n, err := rest.Take(buffer[:])
		if err == nil {
			_, err = c.Conn.Write(buffer[:n])
		}
		if err != nil {
			return p, err
		}
		p = rest
	}
	return p, nil
}
