package socket

import (
	"errors"
	"io"
	"net"
	"os"
)

// SendBuffer describes bytes to send: Head, then Body, then a part of File. Any of the three may be
// empty. Sending removes from the SendBuffer the bytes that have gone.
type SendBuffer struct {
	Head, Body []byte
	// File is read from Offset on, for Length bytes. Its position is never moved, since other
	// readers use the same open file.
	File           *os.File
	Offset, Length int64
}

// Size returns how many bytes are left to send.
func (p *SendBuffer) Size() int64 { return int64(len(p.Head)+len(p.Body)) + p.Length }

// skip removes sent bytes from the front of Head and Body.
func (p *SendBuffer) skip(sent int) {
	ofHead := min(sent, len(p.Head))
	p.Head, p.Body = p.Head[ofHead:], p.Body[sent-ofHead:]
}

// Take moves as many bytes as fit from the front of p into buffer, and returns their number.
func (p *SendBuffer) Take(buffer []byte) (n int, err error) {
	n = copy(buffer, p.Head)
	n += copy(buffer[n:], p.Body)
	p.skip(n)
	if wanted := min(int64(len(buffer)-n), p.Length); wanted > 0 {
		_, err = p.File.ReadAt(buffer[n:][:wanted], p.Offset)
		n, p.Offset, p.Length = n+int(wanted), p.Offset+wanted, p.Length-wanted
	}
	return n, err
}

// transport reads and writes a connection's bytes, within the deadlines that are set on the
// connection.
type transport interface {
	io.Reader
	// send writes the buffer, and removes from it what was written. It returns
	// errors.ErrUnsupported if it leaves the file for the caller to copy.
	send(*SendBuffer) error
}

// fastReader is a transport that can wait for the next request without first making a read that
// would find nothing.
type fastReader interface {
	// readFast returns the first bytes that fast does not answer, or io.EOF once fast is closed.
	readFast(buffer []byte, fast FastPath) (int, error)
}

// netTransport is the transport for any net.Conn. It sends bytes from memory only, and no files.
type netTransport struct{ net.Conn }

// send writes p's Head and Body, and removes from p what was written. If p has bytes of a file
// too, it returns errors.ErrUnsupported, and the caller copies them.
func (t *netTransport) send(p *SendBuffer) error {
	buffers := net.Buffers{p.Head, p.Body}
	sent, err := buffers.WriteTo(t.Conn)
	if p.skip(int(sent)); err == nil && p.Length > 0 {
		return errors.ErrUnsupported
	}
	return err
}
