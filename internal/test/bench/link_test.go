//go:build linux

package bench

import (
	"bytes"
	"context"
	"net"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const (
	roundTrip = 80 * time.Millisecond
	// linkWindow is the most bytes that a connection has unacknowledged in each direction. It is
	// the largest send buffer that Linux gives by default (tcp_wmem).
	linkWindow = 4 << 20
)

// startLink runs a TCP proxy that makes a server seem far away, and returns its address. The link
// loses nothing and has no slow start, so only the window limits its speed.
func startLink(b *testing.B, server benchServer) (address string) {
	listener := testkit.Listen(b)
	var running sync.WaitGroup
	b.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { relayLate(b.Context(), client, server.address()) })
		}
	})
	return listener.Addr().String()
}

// relayLate joins a client to a server, until both have closed or ctx ends.
func relayLate(ctx context.Context, client net.Conn, address string) {
	defer client.Close()
	time.Sleep(roundTrip) // TCP's handshake
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _, _ = client.Close(), server.Close() })()
	var directions sync.WaitGroup
	directions.Go(func() { copyLate(server, client) })
	directions.Go(func() { copyLate(client, server) })
	directions.Wait()
}

// copyLate delivers what it reads half a round trip later. The bytes take up the window until
// their acknowledgement would be back, which is another half after they were delivered.
func copyLate(to, from net.Conn) {
	type segment struct {
		data []byte
		due  time.Time
	}
	space, window, sent := make([]byte, 64<<10), semaphore.NewWeighted(linkWindow), make(chan segment, 4096)
	go func() {
		defer close(sent)
		for {
			n, err := from.Read(space)
			if err != nil {
				return
			}
			_ = window.Acquire(context.Background(), int64(n)) // only a context can make it fail
			sent <- segment{bytes.Clone(space[:n]), time.Now().Add(roundTrip / 2)}
		}
	}()
	for s := range sent {
		time.Sleep(time.Until(s.due))
		if _, err := to.Write(s.data); err != nil {
			_ = from.Close() // ends the reader, and so this loop
		}
		time.AfterFunc(roundTrip/2, func() { window.Release(int64(len(s.data))) })
	}
	_ = to.(*net.TCPConn).CloseWrite()
}
