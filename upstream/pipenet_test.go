package upstream

import (
	"context"
	"fmt"
	"net"
	"sync"
)

// pipeNet is a network in memory, for tests that run under testing/synctest. A
// goroutine that reads a real socket never counts as blocked there, so synctest.Wait
// would not return, and the fake time would not move.
type pipeNet struct {
	mu        sync.Mutex // guards listeners
	listeners map[string]*pipeListener
}

func newPipeNet() *pipeNet { return &pipeNet{listeners: map[string]*pipeListener{}} }

// listen returns a listener with a new loopback address, which only dial can reach.
func (n *pipeNet) listen() net.Listener {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := &pipeListener{
		address: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: len(n.listeners) + 1},
		conns:   make(chan net.Conn),
	}
	l.open, l.stop = context.WithCancel(context.Background())
	n.listeners[l.address.String()] = l
	return l
}

// dial is an http.Transport's DialContext.
func (n *pipeNet) dial(_ context.Context, _, address string) (net.Conn, error) {
	n.mu.Lock()
	l := n.listeners[address]
	n.mu.Unlock()
	if l == nil {
		return nil, fmt.Errorf("no server in memory has the address %s", address)
	}
	client, server := net.Pipe()
	select {
	case l.conns <- server:
		return client, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

// pipeListener is a net.Listener on a pipeNet.
type pipeListener struct {
	address net.Addr
	conns   chan net.Conn
	open    context.Context
	stop    context.CancelFunc
}

func (l *pipeListener) Addr() net.Addr { return l.address }

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.stop()
	return nil
}
