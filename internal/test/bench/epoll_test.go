//go:build linux

package bench

import (
	"bytes"
	"errors"
	"fmt"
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
	// status is how the answer must begin, or nil once its headers have come.
	status []byte
	// body is the part of the expected body that is still to come.
	body []byte
}

// epollLoad returns a load that repeats one request for a small blob, and expects this status and
// body. Unlike wrk, it can send HEAD, and it costs half as much, as it never sleeps and parses no
// headers.
func epollLoad(method, path string, status int, body []byte, headers ...string) load {
	return func(b *testing.B, url string) outcome {
		defer pinThread(b, clientCore)()
		host := strings.TrimPrefix(url, "http://")
		request, statusLine := requestHead(method, path, host, headers...), fmt.Append(nil, "HTTP/1.1 ", status)
		ask := func(c *epollConnection) { c.ask(b, request, statusLine, body) }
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
				if done, err := c.receive(space); err != nil {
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

// fetchAll asks for each blob once, over all connections at a time, and checks each answer. It
// sleeps while it waits, since the origin shares its core.
func fetchAll(b *testing.B, url string, blobs []namedBlob) {
	host := strings.TrimPrefix(url, "http://")
	poll, all := connectAll(b, netip.MustParseAddrPort(host))
	defer unix.Close(poll)
	unanswered, ok := len(blobs), []byte("HTTP/1.1 200")
	askNext := func(c *epollConnection) {
		if len(blobs) > 0 {
			c.ask(b, requestHead("GET", blobs[0].path, host), ok, blobs[0].data)
			blobs = blobs[1:]
		}
	}
	for i := range all {
		defer unix.Close(all[i].socket)
		askNext(&all[i])
	}
	events, space := make([]unix.EpollEvent, connections), make([]byte, 1<<20)
	for unanswered > 0 {
		ready, _ := unix.EpollWait(poll, events, 60_000) // an interrupted call is simply repeated
		if ready == 0 {
			b.Fatalf("%s sent nothing for a minute", url)
		}
		for _, event := range events[:max(ready, 0)] {
			c := &all[event.Fd]
			done, err := c.receive(space)
			testkit.Must(b, err)
			if done {
				unanswered--
				askNext(c)
			}
		}
	}
}

func requestHead(method, path, host string, headers ...string) []byte {
	lines := append([]string{method + " " + path + " HTTP/1.1", "Host: " + host}, headers...)
	return []byte(strings.Join(lines, "\r\n") + "\r\n\r\n")
}

// ask sends a request, and notes the answer to expect.
func (c *epollConnection) ask(b *testing.B, request, status, body []byte) {
	c.asked, c.status, c.body = time.Now(), status, body
	testkit.Must(b, unix.Send(c.socket, request, 0))
}

// receive reads once from the socket, and reports whether the answer is complete. space must have
// room for a whole answer.
func (c *epollConnection) receive(space []byte) (done bool, err error) {
	n, err := unix.Read(c.socket, space)
	if err != nil {
		return false, err
	}
	got := space[:n]
	if c.status != nil {
		headers, body, whole := bytes.Cut(got, []byte("\r\n\r\n"))
		if !whole || !bytes.HasPrefix(headers, c.status) {
			return false, fmt.Errorf("an answer began with %.400q", got)
		}
		c.status, got = nil, body
	}
	if n == 0 || !bytes.HasPrefix(c.body, got) {
		return false, errors.New("an answer was cut, or has the wrong bytes")
	}
	c.body = c.body[len(got):]
	return len(c.body) == 0, nil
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
