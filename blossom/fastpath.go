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
// cannot lend the blob or the request may have hints for a playlist. An error means that the write failed.
//
// Whatever a hit must do belongs both here and in serveBlob. A hit in the hot tier must allocate
// nothing.
func (s *Server) serveFast(c *httpconn.Conn, read httpparse.BlobRead) (answered bool, err error) {
	began := time.Now()
	loan, err := s.store.Borrow(read.Hash)
	if err != nil {
		return false, nil // fasthttp gets the request, and serveBlob deals with the miss or the error
	}
	defer loan.Return()
	if read.HasQuery && s.passesOnHints(loan) {
		return false, nil
	}
	meter, status := s.options.Meter, fiber.StatusOK
	if meter.Hits.Add(1); !read.IsHead {
		loan.Visit()
	}
	if isUnchanged(read.IfNoneMatch, read.Hash) {
		status = fiber.StatusNotModified
	}
	c.Exchange.Source, c.Scratch = httpconn.SourceHit, s.appendFastHead(c.Scratch[:0], status, &loan.Info, c.Date(began))
	if read.IsHead || status == fiber.StatusNotModified {
		_, err = c.Write(c.Scratch)
	} else {
		_, err = c.SendBlob(c.Scratch, loan, httpparse.Span{Length: loan.Size})
	}
	meter.Answered(traffic.Blob, status, time.Since(began))
	return true, err
}

// appendFastHead appends the status line, the headers and the empty line of a 304, or of a 200 with
// a whole blob.
func (s *Server) appendFastHead(head []byte, status int, blob *cache.Info, date []byte) []byte {
	if status == fiber.StatusNotModified {
		head = append(head, "HTTP/1.1 304 Not Modified"...)
	} else {
		head = strconv.AppendInt(append(head, "HTTP/1.1 200 OK\r\nContent-Length: "...), blob.Size, 10)
	}
	head = append(append(append(head, "\r\nDate: "...), date...), "\r\n"...)
	return append(s.appendBlobHeaders(head, blob, true), "\r\n"...)
}
