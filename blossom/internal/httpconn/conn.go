// Package httpconn is the listener and the connections that fasthttp serves on. They add what
// fasthttp lacks: limits on connections, a close that does not lose the last response, blobs sent
// with few system calls, and a fast path that answers simple reads before fasthttp sees them.
//
// Begin with Listener and Conn. fastpath.go has the fast path's read loop, and park.go makes idle
// connections cheap. blobbody.go sends a blob from the local store, and streamedbody.go sends one
// that is still arriving. http2.go and stream.go serve HTTP/2 with the same handlers.
package httpconn

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/h2conn"
	"github.com/drupe-cache/drupe/blossom/internal/socket"
	"github.com/drupe-cache/drupe/internal/ascii"
)

// Closing a socket with unread bytes resets it, and a client that is still
// sending then loses our response. So we read on, within bounds that fit a phone
// sending a video to /media before it tries /upload.
const (
	// lingerBytes, lingerTime and lingerIdle bound how much unread input is discarded before a
	// close, for how long in all, and how long a silent client is waited for.
	lingerBytes = 1 << 30
	lingerTime  = 10 * time.Minute
	lingerIdle  = 15 * time.Second
)

// maxLoggedError is the most bytes of a handshake's error that are logged.
const maxLoggedError = 400

// Conn is the connection that fasthttp reads and writes: a socket, or TLS over a socket. It can
// close without losing its last response. Only the goroutine that serves the connection may use it,
// except for Close and IsClosed. In HTTP/2 each request has a Conn of its own, over its stream.
type Conn struct {
	net.Conn
	options *Options
	socket  *socket.Socket
	// pendingTLS is the TLS connection until the first Read has made the handshake, and then nil.
	pendingTLS *tls.Conn
	// records lies between TLS and the socket.
	records h2conn.Records
	// isHTTP2 is set once the client has chosen HTTP/2.
	isHTTP2 bool
	// linger is set if unread input must be drained before the connection closes.
	linger atomic.Bool
	body   blobBody
	fast   fastPath
	// wasParked is true from parking until fasthttp next reads a request.
	wasParked bool

	// Exchange describes the request that is being answered.
	Exchange Exchange
	// Scratch is a reusable buffer in which handlers build headers.
	Scratch []byte
}

// Of returns the connection of a request, which must have come through a Listener.
func Of(ctx *fasthttp.RequestCtx) *Conn { return ctx.Conn().(*Conn) }

// Context returns a context that ends with Options.Context, and in HTTP/2 also once the client has
// reset the request or gone.
func (c *Conn) Context() context.Context {
	if s, ok := c.Conn.(*stream); ok {
		return s.request.Context()
	}
	return c.options.Context
}

// CloseAfterResponse makes the connection close once this response is sent, after draining what the
// client still sends. It is for a request whose bytes will not all be read.
func CloseAfterResponse(ctx *fasthttp.RequestCtx) {
	ctx.SetConnectionClose()
	Of(ctx).linger.Store(true)
}

// Read returns the next bytes for fasthttp to parse. Between requests it lets the fast path answer
// first. The first call makes the TLS handshake, and returns io.EOF if that fails, so that fasthttp
// sees a client that left and not a request to answer. It also returns io.EOF if the client chose
// HTTP/2, and fasthttp then gives the connection up as it does for parking.
func (c *Conn) Read(p []byte) (int, error) {
	if secure := c.pendingTLS; secure != nil {
		c.pendingTLS = nil
		if err := secure.Handshake(); err != nil {
			c.reportHandshakeFailure(err)
			return 0, io.EOF
		}
		if secure.ConnectionState().NegotiatedProtocol == "h2" {
			c.isHTTP2 = true
			c.fast.state.CompareAndSwap(fastPathIdle, fastPathParking)
			return 0, io.EOF
		}
	}
	if c.fast.enabled {
		return c.readFast(p)
	}
	return c.Conn.Read(p)
}

// reportHandshakeFailure logs a failed handshake. If the client did not speak TLS at all, it also
// sends a plain HTTP response that says to use https.
func (c *Conn) reportHandshakeFailure(err error) {
	c.options.Log.Debug().Stringer("peer", c.RemoteAddr()).Str(zerolog.ErrorFieldName, ascii.Line(err.Error(), maxLoggedError)).Msg("a TLS handshake failed")
	if notTLS, ok := errors.AsType[tls.RecordHeaderError](err); ok && notTLS.Conn != nil {
		const reason = "this port speaks TLS; use https://"
		c.linger.Store(true)
		_, _ = fmt.Fprintf(c.socket, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nAccess-Control-Allow-Origin: *\r\n"+
			"Cache-Control: no-store\r\nX-Reason: %s\r\nContent-Length: %d\r\n\r\n%[1]s\n", reason, len(reason)+1)
	}
}

// Close closes the connection, except in three cases. A response that the fast path is sending may
// finish first. A connection that is to be parked stays open. A connection that must be drained is
// left to finishClosing, so that its request is counted before the draining starts.
func (c *Conn) Close() error {
	if c.fast.close() {
		return nil // Close is called again after the fast path's response, or after parking
	}
	if c.socket.BeginClosing(); c.linger.Load() {
		return nil
	}
	return c.Conn.Close()
}

// finishClosing drains and closes a connection that Close left open for that purpose.
func (c *Conn) finishClosing() {
	if c.linger.Load() {
		c.drain()
		_ = c.Conn.Close()
	}
}

// drain shuts down the sending side, and discards input until the client closes or a linger limit
// is reached.
func (c *Conn) drain() {
	for _, layer := range []net.Conn{c.Conn, c.socket.Conn} {
		if half, ok := layer.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite()
		}
	}
	buffer := make([]byte, 32<<10)
	for left, start := lingerBytes, time.Now(); left > 0 && time.Since(start) < lingerTime; {
		_ = c.socket.SetReadDeadline(time.Now().Add(lingerIdle))
		n, err := c.socket.Read(buffer)
		if err != nil {
			return
		}
		left -= n
	}
}

func (c *Conn) isTLS() bool { return c.Conn != net.Conn(c.socket) }

// Write sends p, unless a blob is attached to the response. Then p is the response's headers, which
// are kept to go out with the blob's first bytes.
func (c *Conn) Write(p []byte) (int, error) {
	if c.body.loan == nil {
		return c.Conn.Write(p)
	}
	c.body.head = append(c.body.head, p...)
	return len(p), nil
}

// ReadFrom sends the bytes of r as they are read, so that they do not wait in fasthttp's buffer.
func (c *Conn) ReadFrom(r io.Reader) (int64, error) { return io.Copy(c.Conn, r) }
