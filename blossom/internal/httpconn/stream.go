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
)

const (
	// maxRefusals is how many streams may be told at once that they are over a limit. More are
	// reset, since a refusal that its client does not read holds a goroutine.
	maxRefusals = 1024
	// maxPooledHeaderBytes is the size of request headers above which a stream is not reused, since
	// it keeps the memory that its largest headers took.
	maxPooledHeaderBytes = 8 << 10

	// stallChecks is how many times within the stall timeout a waiting write is looked at.
	stallChecks = 4
	// LongStreamBytes is how much a stream must have sent before its stall timeout is multiplied by
	// longStreamFactor. A client takes a window of several MiB at once, and can read from that for
	// minutes before it grants more.
	LongStreamBytes  = 2 << 20
	longStreamFactor = 10
)

// stream is one HTTP/2 request in the form that the handlers know: a fasthttp.RequestCtx with a
// Conn of its own. Beneath that Conn, the stream stands in for the network connection, so a write
// goes to the response's body, and a read deadline applies to the request's body.
type stream struct {
	// Conn is the connection that the request came on. It is here for its addresses.
	net.Conn
	conn Conn
	ctx  fasthttp.RequestCtx

	request *http.Request
	// headerBytes is the size of the request's headers.
	headerBytes int
	// fields holds the headers of earlier responses. Most are the same in the next, and so need no
	// new strings.
	fields []field

	mu sync.Mutex // guards the fields below against watchdog
	// writer is nil between requests.
	writer http.ResponseWriter
	parent *http2Conn
	// sent counts the bytes of the response's body.
	sent int64
	// watchdog runs checkStall while writing is true. stalledChecks counts its runs in this write.
	watchdog      *time.Timer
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
	s.watchdog = time.AfterFunc(time.Hour, s.checkStall)
	s.watchdog.Stop()
	return s
}

// ServeHTTP answers one HTTP/2 request, or resets its stream if the response cannot be completed.
func (h *http2Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	parent := r.Context().Value(http2ConnKey{}).(*http2Conn)
	if r.Context().Err() != nil || !h.admitAndAnswer(parent, w, r) {
		if r.Context().Err() != nil && !parent.resets.Allow() {
			_ = parent.Close()
		}
		panic(http.ErrAbortHandler)
	}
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
	return s.answer(refusal) == nil
}

// answer runs the handler, unless there is a refusal, and sends the response.
func (s *stream) answer(refusal error) error {
	options, r := s.conn.options, s.request
	s.conn.Exchange.Began = time.Now()
	s.ctx.Response.Header.SetNoDefaultContentType(true)
	if r.ContentLength != 0 {
		// net/http keeps what has arrived of a body until it is closed, even after a reset.
		defer context.AfterFunc(r.Context(), func() { _ = r.Body.Close() })()
	}
	if err := s.readRequest(); refusal == nil {
		refusal = err
	}
	if refusal != nil {
		options.RefuseStream(&s.ctx, refusal)
	} else {
		options.StreamHandler(&s.ctx)
	}
	_ = r.Body.Close()
	return s.writeResponse()
}

// finish releases the response's body, reports the exchange, and clears the stream for reuse.
func (s *stream) finish() {
	s.mu.Lock()
	s.writer, s.parent, s.writing = nil, nil, false
	s.mu.Unlock()
	s.ctx.Response.Reset()
	s.ctx.Request.Reset()
	s.conn.options.OnExchangeDone(&s.conn.Exchange)
	s.Conn, s.request, s.conn.Exchange = nil, nil, Exchange{}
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
	switch lengths := r.Header[fasthttp.HeaderContentLength]; {
	case len(lengths) > 0:
		length, err := strconv.ParseUint(lengths[0], 10, strconv.IntSize-1)
		if err != nil || len(lengths) > 1 {
			return ErrMalformed
		}
		request.SetBodyStream(requestBody{r}, int(length))
	case r.ContentLength != 0:
		request.SetBodyStream(requestBody{r}, -1)
	}
	return nil
}

// ErrMalformed is the refusal of a request that cannot be parsed.
var ErrMalformed = httperr.New(http.StatusBadRequest, "the request line or a header is malformed")

// HeadersTooLarge returns the refusal of a request whose headers are over limit bytes.
func HeadersTooLarge(limit int) error {
	return httperr.New(http.StatusRequestHeaderFieldsTooLarge, "the request's headers are over %d KiB", limit>>10)
}

// requestBody reads a request's body. Its first Read sends "100 Continue" if the client waits for
// that, so a request that is refused by its headers is never asked for its body.
type requestBody struct{ request *http.Request }

func (b requestBody) Read(p []byte) (int, error) {
	if err := b.request.Context().Err(); err != nil {
		return 0, err
	}
	return b.request.Body.Read(p)
}

// SetReadDeadline sets the deadline for reading the request's body.
func (s *stream) SetReadDeadline(t time.Time) error {
	return http.NewResponseController(s.writer).SetReadDeadline(t)
}

// Close does nothing, since the connection belongs to other requests too.
func (s *stream) Close() error { return nil }

// writeResponse sends the response that the handler has prepared. It returns an error if the body
// is not whole.
func (s *stream) writeResponse() error {
	response := &s.ctx.Response
	s.writeHeader()
	if status := response.StatusCode(); s.ctx.IsHead() || status == http.StatusNoContent || status == http.StatusNotModified {
		return nil
	}
	if response.ImmediateHeaderFlush && s.conn.body.loan == nil {
		if _, err := s.Write(nil); err != nil {
			return err
		}
	}
	length := int64(response.Header.ContentLength())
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
		s.watchdog.Reset(s.conn.options.StallTimeout / stallChecks)
		s.mu.Unlock()

		if _, err = s.writer.Write(part); err == nil {
			err = http.NewResponseController(s.writer).Flush()
		}

		s.mu.Lock()
		s.writing = false
		s.watchdog.Stop()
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
		s.watchdog.Reset(s.conn.options.StallTimeout / stallChecks)
		return
	}
	_ = http.NewResponseController(s.writer).SetWriteDeadline(time.Unix(1, 0))
}
