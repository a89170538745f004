package blossom

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"github.com/valyala/fasthttp"
)

const acceptRetryDelay = 100 * time.Millisecond

// connections is a listener that knows its open connections.
type connections struct {
	net.Listener
	server *Server
	log    zerolog.Logger

	mu   sync.Mutex // guards open
	open map[*conn]struct{}
	// inUse counts the connections that fasthttp has not let go of.
	inUse sync.WaitGroup
}

func newConnections(listener net.Listener, s *Server) *connections {
	return &connections{Listener: listener, server: s, log: onceAMinute(s.options.Log), open: map[*conn]struct{}{}}
}

// Accept waits out a lack of descriptors, on which fasthttp would stop serving for good.
func (cs *connections) Accept() (net.Conn, error) {
	for {
		accepted, err := cs.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, io.EOF
		}
		if err != nil {
			cs.log.Error().Err(err).Msg("cannot accept a connection")
			time.Sleep(acceptRetryDelay)
			continue
		}
		options := &cs.server.options
		c := &conn{socket: &socket{Conn: accepted, stallTimeout: cs.server.stallTimeout}, log: &options.Log}
		// TLS lies above the socket's retries, since it does not survive a write that has timed out.
		if c.Conn = c.socket; options.TLS != nil {
			c.unshaken = tls.Server(c.socket, options.TLS)
			c.Conn = c.unshaken
		}
		cs.mu.Lock()
		cs.open[c] = struct{}{}
		cs.mu.Unlock()
		cs.inUse.Add(1)
		options.Meter.Connections.Add(1)
		return c, nil
	}
}

// noteState is fasthttp's ConnState hook.
func (cs *connections) noteState(accepted net.Conn, state fasthttp.ConnState) {
	c := accepted.(*conn)
	if c.exchange.status != 0 {
		cs.server.endExchange(&c.exchange)
	}
	switch c.exchange = (exchange{}); state {
	case fasthttp.StateNew, fasthttp.StateActive:
		c.exchange.began = time.Now()
	case fasthttp.StateClosed:
		cs.mu.Lock()
		delete(cs.open, c)
		cs.mu.Unlock()
		cs.server.options.Meter.Connections.Add(-1)
		cs.inUse.Done()
	}
}

// cutAll closes what is still open, and waits for the handlers to return.
func (cs *connections) cutAll() {
	cs.mu.Lock()
	for c := range cs.open {
		_ = c.socket.Close()
	}
	cs.mu.Unlock()
	cs.inUse.Wait()
}
