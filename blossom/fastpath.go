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

func (s *Server) appendFastHead(head []byte, blob *cache.Info, date []byte) []byte {
	head = append(append(head, "HTTP/1.1 200 OK\r\nDate: "...), date...)
	head = strconv.AppendInt(append(head, "\r\nContent-Length: "...), blob.Size, 10)
	head = append(head, "\r\n"...)
	return append(s.appendBlobHeaders(head, blob, true), "\r\n"...)
}
