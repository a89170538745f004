package httpconn

import (
	"context"
	"io"
	"net"
	"net/http"
	"runtime/debug"
	"strconv"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/internal/stack"
)

const (
	// maxRefusals is how many streams may be told at once that they are over a limit. More are
	// reset, since a refusal that its client does not read holds a goroutine.
	maxRefusals = 1024
	// maxPooledHeaderBytes is the size of request headers above which a stream is not reused, since
	// it keeps the memory that its largest headers took.
	maxPooledHeaderBytes = 8 << 10

	// streamLingerIdle is how long more of a refused body is waited for at first. It is short, since
	// Go's client stops sending and then waits for the stream's end. A client that sends on may pause
	// for as long as it has sent, up to lingerIdle.
	streamLingerIdle = time.Second

	// stallChecks is how many times within the stall timeout a waiting write is looked at.
	stallChecks = 4
	// LongStreamBytes is how much a stream must have sent before its stall timeout is multiplied by
	// longStreamFactor. A client takes a window of several MiB at once, and can read from that for
	// minutes before it grants more.
	LongStreamBytes  = 2 << 20
	longStreamFactor = 10
)

// longAgo is a deadline that makes net/http end a read or write at once.
var longAgo = time.Unix(1, 0)

// stream is one HTTP/2 request in the form that the handlers know: a fasthttp.RequestCtx with a
// Conn of its own. Beneath that Conn, the stream stands in for the network connection, so a write
// goes to the response's body, and a read comes from the request's body.
type stream struct {
	// Conn is the connection that the request came on. It is here for its addresses.
	net.Conn
	conn Conn
	ctx  fasthttp.RequestCtx

	request *http.Request
	// bodyEnded is set once a Read has returned an error, such as io.EOF.
	bodyEnded bool
	// headerBytes is the size of the request's headers.
	headerBytes int
	// fields holds the headers of earlier responses. Most are the same in the next, and so need no
	// new strings.
	fields []field

	mu sync.Mutex // guards the fields below against the timers
	// writer is nil between requests.
	writer http.ResponseWriter
	parent *http2Conn
	// sent counts the bytes of the response's body.
	sent int64
	// readTimer runs expireRead if readDeadline passes during a Read.
	readTimer    *time.Timer
	readDeadline time.Time
	// writeTimer runs checkStall while writing is true. stalledChecks counts its runs in this write.
	writeTimer    *time.Timer
	writing       bool
	stalledChecks int
}

// field is a response header with one value.
type field struct {
	name  string
	value []string
}

func newStream(options *Options) *stream {
	s := &stream{}
	s.conn.Conn, s.conn.options, s.conn.body.conn = s, options, &s.conn
	s.ctx.Init2(&s.conn, &options.Log, true)
	s.writeTimer = time.AfterFunc(time.Hour, s.checkStall)
	s.readTimer = time.AfterFunc(time.Hour, s.expireRead)
	s.writeTimer.Stop()
	s.readTimer.Stop()
	return s
}

// ServeHTTP answers one HTTP/2 request, or resets its stream if the response cannot be completed.
func (h *http2Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	stack.Grow()
	parent := r.Context().Value(http2ConnKey{}).(*http2Conn)
	answer := h.answerUntilReset
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		answer = h.admitAndAnswer // a miss stops at a reset by itself
	}
	if r.Context().Err() != nil || !answer(parent, w, r) {
		if r.Context().Err() != nil && !parent.resets.Allow() {
			_ = parent.Close()
		}
		panic(http.ErrAbortHandler)
	}
}

// answerUntilReset runs admitAndAnswer on another goroutine, and returns early if the client resets
// the stream. Some work, such as a mirror, goes on after a reset, and must not hold one of the
// MaxStreams handlers that net/http runs for a connection. net/http would queue the later requests,
// and keep their bodies outside the memory budget if they were reset too.
//
// The other goroutine may still use w after an early return. That is safe, since ServeHTTP then
// panics, and net/http does not reuse the writer of a handler that panics.
func (h *http2Server) answerUntilReset(parent *http2Conn, w http.ResponseWriter, r *http.Request) (whole bool) {
	answered := make(chan bool, 1)
	go func() { answered <- h.admitAndAnswer(parent, w, r) }()
	select {
	case whole = <-answered:
	case <-r.Context().Done():
	}
	return whole
}

// admitAndAnswer counts a request toward the limits while it answers it, and reports whether the
// whole response was sent.
func (h *http2Server) admitAndAnswer(parent *http2Conn, w http.ResponseWriter, r *http.Request) (whole bool) {
	open, refusal := h.listener.admitStream(parent)
	if !open {
		return false
	}
	defer parent.handlers.Done()
	if refusal == nil {
		defer h.listener.removeStream(parent)
	} else {
		defer h.refusals.Add(-1)
		if h.refusals.Add(1) > maxRefusals {
			return false
		}
	}
	s := h.streams.Get().(*stream)
	s.Conn, s.request = parent, r
	s.mu.Lock()
	s.writer, s.parent, s.sent = w, parent, 0
	s.mu.Unlock()
	defer func() {
		if cause := recover(); cause != nil {
			s.conn.options.Log.Error().Msgf("panic: %v\n%s", cause, debug.Stack())
		}
		if s.finish(); whole && s.headerBytes <= maxPooledHeaderBytes {
			h.streams.Put(s)
		}
	}()
	if r.ContentLength != 0 {
		// net/http keeps what has arrived of a body until it is closed, even after a reset.
		defer context.AfterFunc(r.Context(), func() { _ = r.Body.Close() })()
	}
	if s.answer(refusal) != nil {
		return false
	}
	if r.ContentLength != 0 && !s.bodyEnded && refusal == nil {
		s.endExchange()
		s.drain()
	}
	return true
}

// answer runs the handler, unless there is a refusal, and sends the response.
func (s *stream) answer(refusal error) error {
	options := s.conn.options
	s.conn.Exchange.Began = time.Now()
	s.ctx.Response.Header.SetNoDefaultContentType(true)
	if err := s.readRequest(); refusal == nil {
		refusal = err
	}
	if refusal != nil {
		options.RefuseStream(&s.ctx, refusal)
	} else {
		options.StreamHandler(&s.ctx)
	}
	if err := s.request.Context().Err(); err != nil {
		s.conn.Exchange.Sent = 0
		return err
	}
	return s.writeResponse()
}

// drain discards the rest of a refused body, so that the client can read the response and stop.
// net/http resets a stream whose request is not complete when ServeHTTP returns. That is allowed,
// but curl 7.88 drops a response that comes together with the reset, and OkHttp reads nothing until
// it has sent its whole body. A browser is reset soon, since Chromium sends on until then.
func (s *stream) drain() {
	limit := lingerTime
	if s.request.Header.Get("Sec-Fetch-Mode") != "" {
		limit = streamLingerIdle
	}
	_, err := s.Write(nil) // sends the headers of a response with no body
	buffer := make([]byte, 8<<10)
	for left, start := lingerBytes, time.Now(); err == nil && left > 0 && time.Since(start) < limit; {
		_ = s.SetReadDeadline(time.Now().Add(min(max(time.Since(start), streamLingerIdle), lingerIdle)))
		var n int
		n, err = s.Read(buffer)
		left -= n
	}
}

// endExchange releases the response's body, and reports the exchange.
func (s *stream) endExchange() {
	s.ctx.Response.Reset()
	s.conn.options.OnExchangeDone(&s.conn.Exchange)
	s.conn.Exchange = Exchange{}
}

// finish ends the exchange, and clears the stream for reuse.
func (s *stream) finish() {
	s.mu.Lock()
	s.writer, s.parent, s.writing, s.readDeadline = nil, nil, false, time.Time{}
	s.mu.Unlock()
	s.endExchange()
	s.ctx.Request.Reset()
	s.Conn, s.request, s.bodyEnded = nil, nil, false
}

// readRequest fills in the fasthttp request. It returns the refusal of one that fasthttp would not
// have accepted.
func (s *stream) readRequest() error {
	r, request := s.request, &s.ctx.Request
	request.Header.SetMethod(r.Method)
	request.Header.SetRequestURI(r.RequestURI)
	request.Header.SetHost(r.Host)
	s.headerBytes = len(r.Method) + len(r.RequestURI) + len(r.Host)
	for name, values := range r.Header {
		for _, value := range values {
			s.headerBytes += len(name) + len(": \r\n") + len(value)
			if name != fasthttp.HeaderHost {
				request.Header.Add(name, value)
			}
		}
	}
	if limit := s.conn.options.MaxHeaderBytes; s.headerBytes > limit {
		return HeadersTooLarge(limit)
	}
	if len(request.URI().PathOriginal()) == 0 { // it could not be parsed
		return ErrMalformed
	}
	switch lengths := r.Header[fasthttp.HeaderContentLength]; {
	case len(lengths) > 0:
		length, err := strconv.ParseUint(lengths[0], 10, strconv.IntSize-1)
		if err != nil || len(lengths) > 1 {
			return ErrMalformed
		}
		request.SetBodyStream(s, int(length))
	case r.ContentLength != 0:
		request.SetBodyStream(s, -1)
	}
	return nil
}

// ErrMalformed is the error, with status 400, for a request that cannot be parsed in either protocol.
var ErrMalformed = httperr.New(http.StatusBadRequest, "the request line or a header is malformed")

// HeadersTooLarge returns the refusal of a request whose headers are over limit bytes.
func HeadersTooLarge(limit int) error {
	return httperr.New(http.StatusRequestHeaderFieldsTooLarge, "the request's headers are over %d KiB", limit>>10)
}

// Read reads the request's body. The first call sends "100 Continue" if the client waits for that,
// so a request that is refused by its headers is never asked for its body.
func (s *stream) Read(p []byte) (n int, err error) {
	if !s.readDeadline.IsZero() {
		s.readTimer.Reset(time.Until(s.readDeadline))
		defer s.readTimer.Stop()
	}
	if err = s.request.Context().Err(); err == nil {
		n, err = s.request.Body.Read(p)
	}
	s.bodyEnded = err != nil
	return n, err
}

// SetReadDeadline records the deadline for later reads. It does not use net/http's, which would
// break the body for good if it passed between two reads, as during a slow write to the disk.
func (s *stream) SetReadDeadline(t time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readDeadline = t
	return nil
}

// expireRead makes a Read that has outlasted its deadline fail.
func (s *stream) expireRead() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.readDeadline.IsZero() && time.Until(s.readDeadline) <= 0 {
		_ = http.NewResponseController(s.writer).SetReadDeadline(longAgo)
	}
}

// Close does nothing, since the connection belongs to other requests too.
func (s *stream) Close() error { return nil }

// writeResponse sends the response that the handler has prepared. It returns an error if the body
// is not whole.
func (s *stream) writeResponse() error {
	response := &s.ctx.Response
	s.writeHeader()
	status, length := response.StatusCode(), int64(response.Header.ContentLength())
	hasNoBody := s.ctx.IsHead() || status == http.StatusNoContent || status == http.StatusNotModified
	// Headers with no body would go after ServeHTTP, where a wait counts toward no limit.
	if (hasNoBody || length == 0) && s.parent.IsSending() || response.ImmediateHeaderFlush && s.conn.body.loan == nil {
		_, _ = s.Write(nil) // if this fails, so does the next write
	}
	if hasNoBody {
		return nil
	}
	err := response.BodyWriteTo(s)
	if err == nil && s.sent < length {
		return io.ErrUnexpectedEOF
	}
	return err
}

// writeHeader gives the response's status and headers to net/http, which sends them with the first
// Write. It leaves out those that are about an HTTP/1.1 connection.
func (s *stream) writeHeader() {
	response, header := &s.ctx.Response, s.writer.Header()
	if !response.IsBodyStream() && (!s.ctx.IsHead() || len(response.Body()) > 0) {
		response.Header.SetContentLength(len(response.Body()))
	}
	header[fasthttp.HeaderContentType] = nil // or net/http would guess one
	count := 0
	for name, value := range response.Header.All() {
		switch string(name) {
		case fasthttp.HeaderConnection, fasthttp.HeaderKeepAlive, fasthttp.HeaderProxyConnection, fasthttp.HeaderTransferEncoding, fasthttp.HeaderUpgrade:
			continue
		}
		if count == len(s.fields) {
			s.fields = append(s.fields, field{})
		}
		f := &s.fields[count]
		count++
		if f.name != string(name) {
			f.name = string(name)
		}
		if f.value == nil || f.value[0] != string(value) {
			f.value = []string{string(value)}
		}
		if earlier := header[f.name]; earlier != nil {
			header[f.name] = append(earlier, f.value...)
		} else {
			header[f.name] = f.value
		}
	}
	s.writer.WriteHeader(response.StatusCode())
}

// Write sends p as part of the response's body, and leaves none of it in net/http's buffer. It
// fails if the client stalls.
func (s *stream) Write(p []byte) (n int, err error) {
	for err == nil {
		part := p[n:min(len(p), n+CopyBufferSize)]
		s.mu.Lock()
		s.writing, s.stalledChecks = true, 0
		s.writeTimer.Reset(s.conn.options.StallTimeout / stallChecks)
		s.mu.Unlock()

		if _, err = s.writer.Write(part); err == nil {
			err = http.NewResponseController(s.writer).Flush()
		}

		s.mu.Lock()
		s.writing = false
		s.writeTimer.Stop()
		if err == nil {
			n, s.sent = n+len(part), s.sent+int64(len(part))
		}
		s.mu.Unlock()
		if n == len(p) {
			break
		}
	}
	return n, err
}

// checkStall resets the stream once a write has waited for the client's flow control for the stall
// timeout. Time in which the whole connection waits for the network does not count, since the
// stream may only be waiting for its turn, and the socket has its own stall timeout.
func (s *stream) checkStall() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.writing {
		return
	}
	limit := stallChecks
	if s.sent > LongStreamBytes {
		limit *= longStreamFactor
	}
	if !s.parent.IsSending() {
		s.stalledChecks++
	}
	if s.stalledChecks < limit {
		s.writeTimer.Reset(s.conn.options.StallTimeout / stallChecks)
		return
	}
	_ = http.NewResponseController(s.writer).SetWriteDeadline(longAgo)
}
