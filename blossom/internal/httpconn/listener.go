package httpconn

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/clientip"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/socket"
	"github.com/drupe-cache/drupe/internal/traffic"
)

const (
	acceptRetryDelay = 100 * time.Millisecond
	// MaxConnections is the most that Options.MaxConnections may be. It is below fasthttp's own
	// limit, whose refusal has none of our headers.
	MaxConnections = 1 << 17
	// MaxConnectionsPerClient is how many connections one client may have open. It leaves room for
	// the many people behind one carrier's address.
	MaxConnectionsPerClient = 512
	// ReservationStep is for how many connections at a time file descriptors are reserved.
	ReservationStep = 64
)

// Options configures a Listener. Only TLS and FastHandler may be nil.
type Options struct {
	// Context ends when the transfers that are under way must be cut.
	Context context.Context
	// TLS, if set, is spoken on every connection.
	TLS *tls.Config
	// MaxConnections is how many connections may be open at once.
	MaxConnections int
	// LimitedNetwork returns the client whose MaxConnectionsPerClient a peer counts toward, or the
	// zero Prefix for a peer with no such limit.
	LimitedNetwork func(peer netip.Addr) netip.Prefix
	// SpareDescriptors is told how many file descriptors the connections do not need at present, at
	// the start and whenever that changes.
	SpareDescriptors func(count int)
	// StallTimeout is how long a write may make no progress.
	StallTimeout time.Duration
	// IdleTimeout is how long a connection waits for the next request, and HeaderTimeout how long
	// that request's headers may take.
	IdleTimeout, HeaderTimeout time.Duration
	// ServeConn has fasthttp serve a connection that was parked.
	ServeConn func(net.Conn) error
	// FastHandler answers simple reads on the fast path. If it is nil, there is no fast path.
	FastHandler FastHandler
	// StreamHandler answers each HTTP/2 request, except those that RefuseStream answers with an
	// error, such as one with more than MaxHeaderBytes of headers.
	StreamHandler  fasthttp.RequestHandler
	RefuseStream   func(*fasthttp.RequestCtx, error)
	MaxHeaderBytes int
	// OnExchangeDone is called at each change of a connection's state, before its Exchange is
	// reset. The Status is 0 if there has been no response since the last call.
	OnExchangeDone func(*Exchange)
	// CopyBuffers is a pool of *[CopyBufferSize]byte.
	CopyBuffers *sync.Pool
	Meter       *traffic.Meter
	Log         zerolog.Logger
}

// Listener is a net.Listener that returns each connection as a *Conn, keeps track of the open ones,
// and limits their number. Its OnState must be the ConnState hook of the fasthttp server.
type Listener struct {
	net.Listener
	options Options
	// log writes at most one line a minute.
	log zerolog.Logger
	// http2 is nil without TLS.
	http2 *http2Server

	mu sync.Mutex // guards open, taken, byClient, parked and reservedSteps
	// open maps each open connection to the client whose limit it counts toward. The zero Prefix
	// has no limit.
	open map[*Conn]netip.Prefix
	// taken counts the connections and further streams, and byClient those of each client.
	taken         int
	byClient      map[netip.Prefix]int
	reservedSteps int
	// parked holds the connections whose wasParked is set. It is nil once the listener is closed.
	parked map[*Conn]struct{}
	// inUse counts the connections that have not been removed.
	inUse sync.WaitGroup
}

// NewListener wraps listener.
func NewListener(listener net.Listener, options Options) *Listener {
	l := &Listener{
		Listener: listener, options: options, log: options.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute}),
		open: map[*Conn]netip.Prefix{}, byClient: map[netip.Prefix]int{}, parked: map[*Conn]struct{}{},
	}
	l.updateSpareDescriptors()
	if options.TLS != nil {
		l.http2 = startHTTP2(l)
	}
	return l
}

// updateSpareDescriptors reports to Options.SpareDescriptors how many descriptors are set aside for
// connections that have not come yet. Each connection needs two, for its socket and a file. The
// caller holds mu.
func (l *Listener) updateSpareDescriptors() {
	if steps := l.taken/ReservationStep + 1; steps != l.reservedSteps {
		l.reservedSteps = steps
		l.options.SpareDescriptors(2 * (l.options.MaxConnections - steps*ReservationStep))
	}
}

// Accept returns the next connection that is within the limits, and closes those that are not. It
// retries after an error, such as a lack of descriptors, on which fasthttp would stop serving for
// good. Once the listener is closed it returns io.EOF.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, io.EOF
		}
		if err != nil {
			l.log.Error().Err(err).Msg("cannot accept a connection")
			time.Sleep(acceptRetryDelay)
			continue
		}
		if c := l.wrap(accepted); l.admit(c) {
			return c, nil
		}
		_ = accepted.Close()
	}
}

// wrap layers a socket, TLS if configured, and a Conn over an accepted connection.
func (l *Listener) wrap(accepted net.Conn) *Conn {
	c := &Conn{options: &l.options, socket: socket.New(accepted, l.options.StallTimeout)}
	c.body.conn = c
	// TLS lies above the socket's retries, since it does not survive a write that has timed out.
	if c.Conn = c.socket; l.options.TLS != nil {
		c.records.Conn = c.socket
		c.pendingTLS = tls.Server(&c.records, l.options.TLS)
		c.Conn = c.pendingTLS
	}
	return c
}

// admit registers c as open and returns true, unless the server or c's client has as many
// connections as it may.
func (l *Listener) admit(c *Conn) bool {
	options := &l.options
	client := options.LimitedNetwork(clientip.Peer(c))
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.take(client) != nil {
		return false
	}
	l.open[c] = client
	l.inUse.Add(1)
	options.Meter.Connections.Add(1)
	return true
}

// The errors of take.
var (
	errServerFull = httperr.New(http.StatusServiceUnavailable, "the server has as many requests under way as it may")
	errClientFull = httperr.New(http.StatusTooManyRequests, "this address has %d connections and requests under way", MaxConnectionsPerClient)
)

// take counts one more connection or stream of client, or returns the refusal. The caller holds mu.
func (l *Listener) take(client netip.Prefix) error {
	switch {
	case l.taken >= l.options.MaxConnections:
		l.log.Warn().Int("open", l.taken).Msg("refusing connections, since the server has as many as it may; see the limit on open files")
		return errServerFull
	case client.IsValid() && l.byClient[client] >= MaxConnectionsPerClient:
		l.options.Meter.RateLimited.Add(1)
		return errClientFull
	}
	l.taken++
	l.byClient[client]++
	l.updateSpareDescriptors()
	return nil
}

// release undoes take. The caller holds mu.
func (l *Listener) release(client netip.Prefix) {
	l.taken--
	if l.byClient[client]--; l.byClient[client] == 0 {
		delete(l.byClient, client)
	}
	l.updateSpareDescriptors()
}

// OnState is fasthttp's ConnState hook. It finishes the connection's last exchange, enables the
// fast path only while the connection is between requests, and hands over, parks or cleans up a
// connection that fasthttp has finished with.
func (l *Listener) OnState(accepted net.Conn, state fasthttp.ConnState) {
	c := accepted.(*Conn)
	l.options.OnExchangeDone(&c.Exchange)
	c.fast.enabled = state == fasthttp.StateIdle
	switch c.Exchange = (Exchange{}); state {
	case fasthttp.StateNew, fasthttp.StateActive:
		c.Exchange.Began = time.Now()
		l.unpark(c)
	case fasthttp.StateClosed:
		if c.isHTTP2 {
			l.http2.conns.Go(func() { l.http2.serve(c) })
		} else if !l.park(c) {
			c.finishClosing()
			l.remove(c)
		}
	}
}

// remove undoes admit for a connection that has closed.
func (l *Listener) remove(c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.release(l.open[c])
	delete(l.open, c)
	delete(l.parked, c)
	l.options.Meter.Connections.Add(-1)
	l.inUse.Done()
}

// CloseAll closes the connections that are still open, and waits for their handlers to return.
func (l *Listener) CloseAll() {
	l.mu.Lock()
	for c := range l.open {
		_ = c.socket.Close()
	}
	l.mu.Unlock()
	l.inUse.Wait()
	if l.http2 != nil {
		l.http2.running.Wait()
	}
}
