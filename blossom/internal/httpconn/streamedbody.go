package httpconn

import (
	"io"

	"github.com/drupe-cache/drupe/internal/traffic"
)

// streamedBody is the body stream of a response whose bytes may still be arriving. It writes them
// straight to the connection, so that slow bytes do not wait in fasthttp's buffer.
type streamedBody struct {
	io.Reader
	io.Closer
	// length is -1 if it is not known.
	length int64

	meter    *traffic.Meter
	exchange *Exchange
}

// StreamedBody returns a body stream for fasthttp that sends length bytes of body as they can be
// read, and counts them. A length of -1 sends all of body. Closing the stream closes closer.
func (c *Conn) StreamedBody(body io.Reader, closer io.Closer, length int64) io.ReadCloser {
	return &streamedBody{Reader: body, Closer: closer, length: length, meter: c.options.Meter, exchange: &c.Exchange}
}

// SupportsBodyWriteTo tells fasthttp to call WriteTo, and not Read.
func (b *streamedBody) SupportsBodyWriteTo() bool { return true }

// WriteTo copies the body to w, and counts what was sent after each meterStep.
func (b *streamedBody) WriteTo(w io.Writer) (sent int64, err error) {
	part := &io.LimitedReader{R: b.Reader}
	for err == nil && part.N == 0 && sent != b.length {
		if part.N = meterStep; b.length >= 0 {
			part.N = min(part.N, b.length-sent)
		}
		var n int64
		n, err = io.Copy(w, part)
		sent += n
		b.exchange.countSent(b.meter, n)
	}
	if err == nil && sent < b.length {
		return sent, io.ErrUnexpectedEOF
	}
	if err == nil {
		b.meter.Downloads.Add(1)
	}
	return sent, err
}
