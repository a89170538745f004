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

// A body gets a large buffer only while it comes fast, or thousands of slow ones would each hold one.
const (
	smallBufferSize = 8 << 10
	largeBufferSize = 256 << 10
)

// bodyReadKey marks a request whose body has been read to its end.
type bodyReadKey struct{}

func bodyUnread(ctx *fasthttp.RequestCtx) bool {
	const chunked = -1
	length := ctx.Request.Header.ContentLength()
	return (length > 0 || length == chunked) && ctx.UserValue(bodyReadKey{}) == nil
}

// readJSONBody returns a small body whole, without its byte-order mark.
func (s *Server) readJSONBody(ctx *fasthttp.RequestCtx, checkSize func(int64) error) ([]byte, error) {
	var body bytes.Buffer
	err := s.copyBody(&body, ctx, checkSize)
	return bytes.TrimPrefix(body.Bytes(), []byte("\ufeff")), err
}

// copyBlob is copyBody for the bytes of an upload, which are metered.
func (s *Server) copyBlob(w io.Writer, ctx *fasthttp.RequestCtx, checkSize func(int64) error) error {
	var counted int64
	return s.copyBody(w, ctx, func(size int64) error {
		s.options.Meter.Received.Add(size - counted)
		counted = size
		return checkSize(size)
	})
}

// copyBody streams a request's body to w, as long as checkSize accepts the total.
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
		space := buffer.after(n)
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

type bodyBuffer struct {
	pool  *sync.Pool
	small []byte
	large *[largeBufferSize]byte
}

// after returns the space for a read that follows one of this size.
func (b *bodyBuffer) after(lastRead int) []byte {
	if lastRead < len(b.small) {
		b.release()
		return b.small
	}
	if b.large == nil {
		b.large = b.pool.Get().(*[largeBufferSize]byte)
	}
	return b.large[:]
}

func (b *bodyBuffer) release() {
	if b.large != nil {
		b.pool.Put(b.large)
		b.large = nil
	}
}
