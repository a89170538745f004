//go:build linux

package bench

import (
	"bytes"
	"errors"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// epollConnection is one connection of epollLoad, with one request under way.
type epollConnection struct {
	socket int
	asked  time.Time
	// left is the bytes of the answer that are still to come, or -1 until its headers have come.
	left int
}

// epollLoad returns a load that repeats one request for a small blob. The tables call it the lean
// client. Unlike wrk, it can send HEAD, and it costs half as much: it never sleeps, and reads only
// the status and where the headers end.
func epollLoad(method, path string, bodySize int) load {
	return func(b *testing.B, url string) outcome {
		defer pinThread(b, clientCore)()
		host := strings.TrimPrefix(url, "http://")
		request := []byte(method + " " + path + " HTTP/1.1\r\nHost: " + host + "\r\n\r\n")
		ask := func(c *epollConnection) {
			c.asked, c.left = time.Now(), -1
			testkit.Must(b, unix.Send(c.socket, request, 0))
		}
		poll, all := connectAll(b, netip.MustParseAddrPort(host))
		defer unix.Close(poll)
		for i := range all {
			defer unix.Close(all[i].socket)
			ask(&all[i])
		}
		events, space := make([]unix.EpollEvent, connections), make([]byte, 64<<10)
		waits, start := make([]time.Duration, 0, *seconds*200_000), time.Now()
		for time.Since(start) < time.Duration(*seconds)*time.Second {
			ready, _ := unix.EpollWait(poll, events, 0) // an interrupted call is simply repeated
			for _, event := range events[:max(ready, 0)] {
				c := &all[event.Fd]
				if done, err := c.receive(space, bodySize); err != nil {
					b.Fatal(err)
				} else if done {
					waits = append(waits, time.Since(c.asked))
					ask(c)
				}
			}
		}
		if slices.Sort(waits); len(waits) == 0 {
			return outcome{}
		}
		return outcome{Requests: float64(len(waits)), Seconds: float64(*seconds), P99: waits[len(waits)*99/100].Seconds() * 1e6}
	}
}

// receive reads once from the socket, and reports whether the answer is complete.
func (c *epollConnection) receive(space []byte, bodySize int) (done bool, err error) {
	n, err := unix.Read(c.socket, space)
	if err != nil {
		return false, err
	}
	if c.left < 0 {
		headers, _, whole := bytes.Cut(space[:n], []byte("\r\n\r\n"))
		if !whole || !bytes.HasPrefix(headers, []byte("HTTP/1.1 200")) {
			return false, errors.New("an answer began with " + string(space[:min(n, 100)]))
		}
		c.left = len(headers) + len("\r\n\r\n") + bodySize
	}
	if c.left -= n; c.left < 0 || n == 0 {
		return false, errors.New("an answer has the wrong length")
	}
	return c.left == 0, nil
}

// connectAll opens the connections, and adds them to a new epoll instance.
func connectAll(b *testing.B, server netip.AddrPort) (poll int, all []epollConnection) {
	poll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	testkit.Must(b, err)
	for i := range int32(connections) {
		socket, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		testkit.Must(b, err)
		testkit.Must(b, unix.Connect(socket, &unix.SockaddrInet4{Addr: server.Addr().As4(), Port: int(server.Port())}))
		testkit.Must(b, unix.EpollCtl(poll, unix.EPOLL_CTL_ADD, socket, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: i}))
		all = append(all, epollConnection{socket: socket})
	}
	return poll, all
}

// pinThread keeps the calling goroutine on one core until release is called.
func pinThread(b *testing.B, core int) (release func()) {
	runtime.LockOSThread()
	var before, only unix.CPUSet
	only.Set(core)
	testkit.Must(b, unix.SchedGetaffinity(0, &before))
	testkit.Must(b, unix.SchedSetaffinity(0, &only))
	return func() {
		testkit.Must(b, unix.SchedSetaffinity(0, &before))
		runtime.UnlockOSThread()
	}
}
