package blossom

import (
	"bytes"
	"errors"
	"io"
	"os"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"
)

const uploadBufferSize = 256 << 10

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

// copyBody streams a request's body to w, as long as checkSize accepts the total.
func (s *Server) copyBody(w io.Writer, ctx *fasthttp.RequestCtx, checkSize func(int64) error) error {
	body := ctx.RequestBodyStream()
	if body == nil {
		return nil
	}
	buffer := s.buffers.Get().(*[uploadBufferSize]byte)
	defer s.buffers.Put(buffer)

	var size int64
	var readErr error
	for readErr == nil {
		var n int
		if readErr = ctx.SetReadDeadline(time.Now().Add(s.stallTimeout)); readErr == nil {
			n, readErr = body.Read(buffer[:])
		}
		size += int64(n)
		if err := checkSize(size); err != nil {
			return err
		}
		if _, err := w.Write(buffer[:n]); err != nil {
			return err
		}
	}
	switch {
	case errors.Is(readErr, os.ErrDeadlineExceeded):
		return refuse(fiber.StatusRequestTimeout, "the body stalled after %d bytes", size)
	case !errors.Is(readErr, io.EOF), size < int64(ctx.Request.Header.ContentLength()):
		// fasthttp reports a client that hangs up within a Content-Length as a clean end.
		return refuse(fiber.StatusBadRequest, "the body was cut short or broken after %d bytes", size)
	}
	ctx.SetUserValue(bodyReadKey{}, true)
	return nil
}
