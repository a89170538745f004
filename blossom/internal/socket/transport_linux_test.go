package socket

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestReaderIsKeptWhileItDrainsABufferThatHasShrunk(t *testing.T) {
	const stall = time.Second
	listener := testkit.Listen(t)
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	testkit.Must(t, err)
	defer client.Close()
	accepted, err := listener.Accept()
	testkit.Must(t, err)
	defer accepted.Close()

	filler, filled := make([]byte, 32<<20), 0
	testkit.Eventually(t, "the buffers are full", func() bool {
		testkit.Must(t, accepted.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
		n, _ := accepted.Write(filler)
		filled += n
		return filled > 0 && n == 0
	})
	testkit.Must(t, accepted.(*net.TCPConn).SetWriteBuffer(1)) // as Linux does when it is short of memory
	written := make(chan error, 1)
	go func() {
		_, err := New(accepted, stall).Write([]byte("more"))
		written <- err
		_ = accepted.Close()
	}()
	for range 20 {
		_, _ = io.CopyN(io.Discard, client, 64<<10)
		time.Sleep(stall / 10)
	}
	_, _ = io.Copy(io.Discard, client)
	testkit.Must(t, <-written)
}
