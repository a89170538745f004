package socket

import (
	"errors"
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// unacknowledged returns how many bytes the kernel's send queue holds for the peer, or 0 if that is
// not known.
func unacknowledged(c net.Conn) (bytes int) {
	if tcp, ok := c.(syscall.Conn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { bytes, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
		}
	}
	return bytes
}

// rawTransport is the transport that makes its own system calls on a TCP socket. The calls of
// package net pass through the kernel's file layer and Go's scheduler, which together cost a small
// response a tenth of its time. Nor can they send headers in one packet with a file, or send from a
// file that others are reading.
type rawTransport struct {
	raw syscall.RawConn

	// tryRead and trySend are receive and transmit, bound once. The fields below them are the
	// arguments and results of the calls under way. All are kept here to spare allocations.
	tryRead, trySend func(fd uintptr) (done bool)
	buffer           []byte
	fast             FastPath
	received         int
	outgoing         *SendBuffer
	readErr, sendErr error
}

// newTransport returns a rawTransport for a bare TCP connection, and a netTransport for any other.
func newTransport(c net.Conn) transport {
	if tcp, ok := c.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			t := &rawTransport{raw: raw}
			t.tryRead, t.trySend = t.receive, t.transmit
			return t
		}
	}
	return &netTransport{Conn: c}
}

func (t *rawTransport) Read(buffer []byte) (int, error) { return t.readFast(buffer, nil) }

// readFast reads into buffer. If fast is nil, it is an ordinary read.
func (t *rawTransport) readFast(buffer []byte, fast FastPath) (int, error) {
	if len(buffer) == 0 {
		return 0, nil
	}
	t.buffer, t.fast, t.received, t.readErr = buffer, fast, 0, nil
	err := t.raw.Read(t.tryRead)
	if t.buffer = nil; err != nil {
		return 0, err
	}
	return t.received, t.readErr
}

// receive is the callback of RawConn.Read. It makes one read, and offers the bytes to the fast path
// if there is one. It returns false to wait until the socket is readable again.
func (t *rawTransport) receive(fd uintptr) (done bool) {
	// The socket does not block, so the scheduler need not hear of the call.
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&t.buffer[0])), uintptr(len(t.buffer)), 0, 0, 0)
	switch {
	case errno == unix.EAGAIN:
		return false
	case errno == unix.EINTR:
		return t.receive(fd)
	case errno != 0:
		t.readErr = &net.OpError{Op: "read", Net: "tcp", Err: errno}
	case n == 0:
		t.readErr = io.EOF
	case t.fast == nil || !t.fast.Answer(t.buffer[:n]):
		t.received = int(n)
	case t.fast.IsClosed():
		t.readErr = io.EOF
	default:
		return false // a simple request is shorter than the buffer, so this read emptied the socket (epoll(7))
	}
	return true
}

// send writes all of p, its file included, and removes from p what was written. While the socket
// is full it waits, until the write deadline.
func (t *rawTransport) send(p *SendBuffer) error {
	t.outgoing, t.sendErr = p, nil
	if err := t.raw.Write(t.trySend); err != nil {
		return err
	}
	return t.sendErr
}

// transmit is the callback of RawConn.Write. It sends as much as the socket takes, and returns
// false to wait until the socket is writable again.
func (t *rawTransport) transmit(fd uintptr) (done bool) {
	for p := t.outgoing; t.sendErr == nil && p.Size() > 0; {
		send := sendMemory
		if p.Size() == p.Length {
			send = sendFile
		}
		switch err := send(fd, p); {
		case errors.Is(err, unix.EAGAIN):
			return false
		case !errors.Is(err, unix.EINTR):
			t.sendErr = err
		}
	}
	return true
}

// sendMemory sends Head and Body with one system call. For only one of them that is sendto, which
// spares the kernel copying a message header. If a file follows, MSG_MORE lets the file's first
// bytes go in the same packet.
func sendMemory(fd uintptr, p *SendBuffer) error {
	flags := uintptr(unix.MSG_NOSIGNAL)
	if p.Length > 0 {
		flags |= unix.MSG_MORE
	}
	var n uintptr
	var errno unix.Errno
	if len(p.Head) > 0 && len(p.Body) > 0 {
		parts := [2]unix.Iovec{{Base: &p.Head[0]}, {Base: &p.Body[0]}}
		parts[0].SetLen(len(p.Head))
		parts[1].SetLen(len(p.Body))
		message := unix.Msghdr{Iov: &parts[0], Iovlen: 2}
		n, _, errno = unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), flags)
	} else {
		part := p.Head
		if len(part) == 0 {
			part = p.Body
		}
		n, _, errno = unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&part[0])), uintptr(len(part)), flags, 0, 0)
	}
	if errno != 0 {
		return errno
	}
	p.skip(int(n))
	return nil
}

// sendFile sends from File with one sendfile call, which advances Offset and leaves the file's own
// position alone.
func sendFile(fd uintptr, p *SendBuffer) error {
	n, err := unix.Sendfile(int(fd), int(p.File.Fd()), &p.Offset, int(p.Length))
	switch {
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOSYS): // the file system has no sendfile
		return errors.ErrUnsupported
	case err != nil:
		return err
	case n == 0:
		return io.ErrUnexpectedEOF
	}
	p.Length -= int64(n)
	return nil
}
