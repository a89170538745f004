package httpconn

import (
	"context"
	"crypto/tls"
	"log"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/time/rate"

	"github.com/drupe-cache/drupe/blossom/internal/h2conn"
	"github.com/drupe-cache/drupe/internal/ascii"
	"github.com/drupe-cache/drupe/internal/pubkey"
)

// This file gives the connections that chose HTTP/2 to net/http. stream.go answers their requests.

const (
	// MaxStreams is how many requests one connection may have under way. A client queues the rest.
	MaxStreams = 128
	// StreamWindow is how much of a request's body may be on its way, which caps an upload at that
	// much for each round trip. It is more than Linux lets a TCP sender have by default.
	StreamWindow = 8 << 20
	// connectionWindow has room for every stream's window, so a body that is not being read holds
	// up no other. maxUnreadBytes bounds the memory instead.
	connectionWindow = MaxStreams * StreamWindow
	// maxUnreadBytes is the h2conn.Budget of all connections.
	maxUnreadBytes = 128 << 20
	// maxFrameBytes is the largest frame to accept. A connection keeps a buffer of that size.
	maxFrameBytes = 64 << 10

	// ResetBurst is how many requests a client may reset, and resetsPerSecond more, before its
	// connection is closed. A browser resets the requests for what scrolls out of view.
	ResetBurst      = 1000
	resetsPerSecond = 100

	// lingerAbove is how many bytes must be unacknowledged for a closing connection to be drained.
	// Fewer are only its farewell.
	lingerAbove = 256
)

// http2Server is net/http's server, and the listener from which it accepts connections.
type http2Server struct {
	server   http.Server
	listener *Listener
	budget   h2conn.Budget
	streams  sync.Pool
	// refusals counts the streams that are being told that they are over a limit.
	refusals atomic.Int32

	accepted chan net.Conn
	closed   chan struct{}
	// conns counts the goroutines that run serve, and running the server's other goroutines.
	conns, running sync.WaitGroup
}

// http2Conn is a connection that speaks HTTP/2.
type http2Conn struct {
	*h2conn.Conn
	parent *Conn
	resets *rate.Limiter
	// streams counts the requests under way, and ended is set once no more may begin. The
	// Listener's mu guards both.
	streams  int
	ended    bool
	handlers sync.WaitGroup
}

// http2ConnKey is the key of the *http2Conn in a request's context.
type http2ConnKey struct{}

// startHTTP2 starts a server for the HTTP/2 connections of l.
func startHTTP2(l *Listener) *http2Server {
	s := &http2Server{listener: l, budget: h2conn.Budget{Bytes: maxUnreadBytes}, accepted: make(chan net.Conn), closed: make(chan struct{})}
	s.streams.New = func() any { return newStream(&l.options) }
	s.server = http.Server{
		Handler:                      s,
		DisableGeneralOptionsHandler: true,
		Protocols:                    new(http.Protocols),
		// net/http's own refusal has none of our headers, so it is kept for what is far too large.
		MaxHeaderBytes:    2 * l.options.MaxHeaderBytes,
		ReadHeaderTimeout: l.options.HeaderTimeout,
		IdleTimeout:       l.options.IdleTimeout,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams:          MaxStreams,
			MaxReceiveBufferPerStream:     StreamWindow,
			MaxReceiveBufferPerConnection: connectionWindow,
			MaxReadFrameSize:              maxFrameBytes,
		},
		ErrorLog:    log.New(debugWriter{l.options.Log}, "", 0),
		BaseContext: func(net.Listener) context.Context { return l.options.Context },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, http2ConnKey{}, c)
		},
	}
	// To net/http, an h2conn.Conn is unencrypted.
	s.server.Protocols.SetUnencryptedHTTP2(true)
	s.running.Go(func() { _ = s.server.Serve(s) })
	return s
}

// Accept returns the next connection that has chosen HTTP/2.
func (s *http2Server) Accept() (net.Conn, error) {
	select {
	case c := <-s.accepted:
		return c, nil
	case <-s.closed:
		return nil, net.ErrClosed
	}
}

// Close makes Accept fail. net/http calls it once.
func (s *http2Server) Close() error {
	close(s.closed)
	return nil
}

// Addr returns the address of the Listener.
func (s *http2Server) Addr() net.Addr { return s.listener.Addr() }

// serve speaks HTTP/2 on c, and removes it from the Listener once it is closed and all its handlers
// have returned.
func (s *http2Server) serve(c *Conn) {
	defer s.listener.remove(c)
	secure := c.Conn.(*tls.Conn)
	conn := &http2Conn{Conn: h2conn.New(secure, &c.records, &s.budget), parent: c, resets: rate.NewLimiter(resetsPerSecond, ResetBurst)}
	select {
	case s.accepted <- conn:
		if conn.Run() == nil && c.socket.Unacknowledged() > lingerAbove {
			conn.drain()
		}
	case <-s.closed:
	}
	c.socket.BeginClosing()
	_ = secure.Close()
	conn.AwaitRead()

	s.listener.mu.Lock()
	conn.ended = true
	s.listener.mu.Unlock()
	conn.handlers.Wait()
}

// drain takes over reading from net/http, and discards input until the client closes. A window
// update that reached a closed socket would reset it, and lose what is still on its way.
func (c *http2Conn) drain() {
	giveUp := time.AfterFunc(lingerIdle, func() { _ = c.parent.socket.Close() })
	_ = c.parent.Conn.(*tls.Conn).CloseWrite()
	c.AwaitRead()
	giveUp.Stop()
	c.parent.drain()
}

// admitStream begins a request on c, unless c is no longer open. The caller must then call
// c.handlers.Done, and also removeStream unless there is a refusal. Each stream but one counts as a
// connection, since it too may hold a file.
func (l *Listener) admitStream(c *http2Conn) (open bool, refusal error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.ended {
		return false, nil
	}
	c.handlers.Add(1)
	if c.streams > 0 {
		if err := l.take(l.open[c.parent]); err != nil {
			return true, err
		}
	}
	c.streams++
	return true, nil
}

// removeStream undoes admitStream for a request that has ended.
func (l *Listener) removeStream(c *http2Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.streams--; c.streams > 0 {
		l.release(l.open[c.parent])
	}
}

// StopHTTP2 tells each HTTP/2 client to begin no more requests, and returns at once. A connection
// closes when its requests have ended, or at CloseAll.
func (l *Listener) StopHTTP2() {
	if l.http2 != nil {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		_ = l.http2.server.Shutdown(ended)
	}
}

// AwaitHTTP2 waits until all HTTP/2 connections have closed, or returns ctx's error if that ends
// first. fasthttp must have finished with all its connections, so that it hands over no more.
func (l *Listener) AwaitHTTP2(ctx context.Context) error {
	if l.http2 == nil {
		return nil
	}
	closed := make(chan struct{})
	l.http2.running.Go(func() {
		l.http2.conns.Wait()
		close(closed)
	})
	select {
	case <-closed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// debugWriter receives the error log of net/http's server, and logs each line at debug level. A line
// may quote what a client sent, so secret keys are hidden and the text is made safe to show.
type debugWriter struct{ log zerolog.Logger }

func (w debugWriter) Write(line []byte) (int, error) {
	if event := w.log.Debug(); event.Enabled() {
		event.Str(zerolog.ErrorFieldName, ascii.Line(pubkey.HideSecrets(string(line)), maxLoggedError)).Msg("an HTTP/2 connection failed")
	}
	return len(line), nil
}
