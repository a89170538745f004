package h2conn

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var must = testkit.Must

func TestScannerFollowsFramesHoweverTheyAreSplit(t *testing.T) {
	stream := bytes.NewBufferString(http2.ClientPreface)
	f := http2.NewFramer(stream, nil)
	for _, err := range []error{
		f.WriteSettings(), f.WriteData(1, false, make([]byte, 100)), f.WriteWindowUpdate(1, 5), f.WriteWindowUpdate(0, 70000),
		f.WritePing(false, [8]byte{}), f.WriteData(3, true, nil), f.WriteDataPadded(1, true, []byte{1}, []byte{0, 0}), f.WriteWindowUpdate(0, 1),
	} {
		must(t, err)
	}
	for size := 1; size <= stream.Len(); size++ {
		scanner, got := frameScanner{skip: prefaceBytes}, flow{}
		for part := range slices.Chunk(stream.Bytes(), size) {
			sum := scanner.scan(part)
			got = flow{got.data + sum.data, got.granted + sum.granted}
		}
		if got != (flow{data: 104, granted: 70001}) {
			t.Errorf("in parts of %d bytes, got %+v", size, got)
		}
	}
}

// countingConn counts its writes.
type countingConn struct {
	net.Conn
	writes atomic.Int32
}

func (c *countingConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

// withConn runs test with a Conn that is not yet running, the socket beneath it, and its client.
func withConn(t *testing.T, budget *Budget, test func(t *testing.T, c *Conn, socket *countingConn, client net.Conn)) {
	lender := httptest.NewTLSServer(nil)
	lender.Close()
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		defer near.Close()
		socket := &countingConn{Conn: near}
		records := &Records{Conn: socket}
		secure, client := tls.Server(records, lender.TLS), tls.Client(far, &tls.Config{InsecureSkipVerify: true})
		go func() { _ = client.Handshake() }()
		must(t, secure.Handshake())
		socket.writes.Store(0)
		test(t, New(secure, records, budget), socket, client)
	})
}

func TestWhatIsQueuedGoesInOneWriteEvenAfterClose(t *testing.T) {
	withConn(t, &Budget{}, func(t *testing.T, c *Conn, socket *countingConn, client net.Conn) {
		data := testkit.Bytes("frames", largeBatch)
		for part := range slices.Chunk(data, 1000) {
			_, err := c.Write(part)
			must(t, err)
		}
		must(t, c.Close())
		go func() { _ = c.Run() }()
		got := make([]byte, len(data))
		if _, err := io.ReadFull(client, got); err != nil || !bytes.Equal(got, data) || socket.writes.Load() != 1 {
			t.Errorf("got %v after %d writes", err, socket.writes.Load())
		}
	})
}

func TestSlowClientGetsSmallBatches(t *testing.T) {
	withConn(t, &Budget{}, func(t *testing.T, c *Conn, _ *countingConn, client net.Conn) {
		go func() { _ = c.Run() }()
		go func() { _, _ = c.Write(make([]byte, 8*largeBatch)) }()
		defer c.Close()
		time.Sleep(2 * slowSend)
		_, err := io.CopyN(io.Discard, client, 4*largeBatch)
		must(t, err)
		synctest.Wait()
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.queued) != smallBatch {
			t.Errorf("%d bytes are queued", len(c.queued))
		}
	})
}

func TestConnIsNotReadOverTheBudget(t *testing.T) {
	const frame, frames = 16 << 10, 64
	budget := &Budget{Bytes: 2 * allowanceBytes}
	withConn(t, budget, func(t *testing.T, c *Conn, _ *countingConn, client net.Conn) {
		go func() {
			_, err := io.WriteString(client, http2.ClientPreface)
			for n := 0; n < frames && err == nil; n++ {
				err = http2.NewFramer(client, nil).WriteData(1, false, make([]byte, frame))
			}
		}()
		var read atomic.Int64
		go func() {
			for buffer := make([]byte, 1000); ; {
				n, err := c.Read(buffer)
				if read.Add(int64(n)); err != nil {
					return
				}
			}
		}()
		for _, granted := range []int64{0, budget.Bytes} {
			if granted > 0 {
				must(t, http2.NewFramer(c, nil).WriteWindowUpdate(0, uint32(granted)))
			}
			synctest.Wait()
			if held := read.Load() - granted; held < budget.Bytes || held > budget.Bytes+2*frame {
				t.Errorf("with %d bytes granted, %d are held", granted, held)
			}
		}
		if must(t, c.Close()); budget.unread.Load() != 0 {
			t.Errorf("%d bytes are still counted", budget.unread.Load())
		}
	})
}
