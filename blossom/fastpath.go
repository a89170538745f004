package blossom

import (
	"strconv"
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// serveFast is the fast path's handler. It answers a GET or HEAD of a whole blob from the local
// store, straight onto the connection. It returns false, having written nothing, if the store
// cannot lend the blob. An error means that the write failed.
//
// Whatever a hit must do belongs both here and in serveBlob. A hit in the hot tier must allocate
// nothing.
func (s *Server) serveFast(c *httpconn.Conn, h cache.Hash, isHead bool) (answered bool, err error) {
	began := time.Now()
	loan, err := s.store.Borrow(h)
	if err != nil {
		return false, nil // fasthttp gets the request, and serveBlob deals with the miss or the error
	}
	defer loan.Return()
	meter := s.options.Meter
	c.Exchange.Source, c.Scratch = httpconn.SourceHit, s.appendFastHead(c.Scratch[:0], &loan.Info, c.Date(began))
	if meter.Hits.Add(1); isHead {
		_, err = c.Write(c.Scratch)
	} else {
		loan.Visit()
		_, err = c.SendBlob(c.Scratch, loan, httpparse.Span{Length: loan.Size})
	}
	meter.Answered(traffic.Blob, fiber.StatusOK, time.Since(began))
	return true, err
}

// appendFastHead appends the status line, the headers and the empty line of a 200 response with a
// whole blob.
func (s *Server) appendFastHead(head []byte, blob *cache.Info, date []byte) []byte {
	head = append(append(head, "HTTP/1.1 200 OK\r\nDate: "...), date...)
	head = strconv.AppendInt(append(head, "\r\nContent-Length: "...), blob.Size, 10)
	head = append(head, "\r\n"...)
	return append(s.appendBlobHeaders(head, blob, true), "\r\n"...)
}
