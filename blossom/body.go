package blossom

import (
	"bytes"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
)

// These are the sizes of the buffers for reading a request's body. A body gets a large buffer only
// while it comes fast, or thousands of slow uploads would each hold one.
const (
	smallBufferSize = 8 << 10
	largeBufferSize = 256 << 10
)

// bodyReadKey is the key of the user value that marks a request whose body has been read to its
// end.
type bodyReadKey struct{}

// bodyUnread reports whether the request has a body that has not been read to its end.
func bodyUnread(ctx *fasthttp.RequestCtx) bool {
	const chunked = -1
	length := ctx.Request.Header.ContentLength()
	return (length > 0 || length == chunked) && ctx.UserValue(bodyReadKey{}) == nil
}

// readJSONBody reads a small body into memory, and strips a byte-order mark. checkSize must bound
// the size, as for copyBody.
func (s *Server) readJSONBody(ctx *fasthttp.RequestCtx, checkSize func(int64) error) ([]byte, error) {
	var body bytes.Buffer
	err := s.copyBody(&body, ctx, checkSize)
	return bytes.TrimPrefix(body.Bytes(), []byte("\ufeff")), err
}

// copyMeteredBody is copyBody for the bytes of an upload, which it also counts in the Meter.
func (s *Server) copyMeteredBody(w io.Writer, ctx *fasthttp.RequestCtx, checkSize func(int64) error) error {
	var counted int64
	return s.copyBody(w, ctx, func(size int64) error {
		s.options.Meter.Received.Add(size - counted)
		counted = size
		return checkSize(size)
	})
}

// copyBody streams a request's body to w. Before each write it calls checkSize with the total so
// far, and stops at its error. A body that stalls gives a 408, and one that is cut short gives a
// 400.
func (s *Server) copyBody(w io.Writer, ctx *fasthttp.RequestCtx, checkSize func(int64) error) error {
	body := ctx.RequestBodyStream()
	if body == nil {
		return nil
	}
	buffer := bodyBuffer{pool: &s.buffers, small: make([]byte, smallBufferSize)}
	defer buffer.release()

	var size int64
	var readErr error
	for n := 0; readErr == nil; {
		space := buffer.next(n)
		n = 0
		if readErr = ctx.SetReadDeadline(time.Now().Add(s.stallTimeout)); readErr == nil {
			n, readErr = body.Read(space)
		}
		size += int64(n)
		httpconn.ExchangeOf(ctx).Received = size
		if err := checkSize(size); err != nil {
			return err
		}
		if _, err := w.Write(space[:n]); err != nil {
			return err
		}
	}
	switch {
	case errors.Is(readErr, os.ErrDeadlineExceeded):
		return httperr.New(fiber.StatusRequestTimeout, "the body stalled after %d bytes", size)
	case !errors.Is(readErr, io.EOF), size < int64(ctx.Request.Header.ContentLength()):
		// fasthttp reports a client that hangs up within a Content-Length as a clean end.
		return httperr.New(fiber.StatusBadRequest, "the body was cut short or broken after %d bytes", size)
	}
	ctx.SetUserValue(bodyReadKey{}, true)
	return nil
}

// bodyBuffer chooses the buffer for each read of a body: its own small one, or a large one from the
// pool.
type bodyBuffer struct {
	pool  *sync.Pool
	small []byte
	large *[largeBufferSize]byte
}

// next returns the buffer for the next read, given the size of the last. That is the large buffer
// only if the last read would have filled the small one.
func (b *bodyBuffer) next(lastRead int) []byte {
	if lastRead < len(b.small) {
		b.release()
		return b.small
	}
	if b.large == nil {
		b.large = b.pool.Get().(*[largeBufferSize]byte)
	}
	return b.large[:]
}

// release returns the large buffer to the pool, if it is held.
func (b *bodyBuffer) release() {
	if b.large != nil {
		b.pool.Put(b.large)
		b.large = nil
	}
}
