package blossom

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/blossom/internal/socket"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const stall = time.Second

// overflowing returns a blob that is larger than the socket buffers, and its hash.
var overflowing = sync.OnceValues(func() ([]byte, string) {
	data := testkit.Bytes("overflowing", 32<<20)
	return data, hexOf(data)
})

// eachTransport runs a test on a plain connection and over TLS, with a short stall timeout.
func eachTransport(t *testing.T, test func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader)) {
	onlyOnce(t)
	overflowing() // making it can take longer than a connection may wait for its header
	secure, trusting := testTLS()
	for name, config := range map[string]*tls.Config{"plain": nil, "tls": secure} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{server: Options{TLS: config, Upload: Open}, grace: time.Hour, adjust: func(s *Server) {
				s.stallTimeout, s.app.Server().ReadTimeout = stall, stall
			}})
			var c io.ReadWriter = r.dial()
			if config != nil {
				c = tls.Client(c.(*wire), trusting)
			}
			test(t, r, c, bufio.NewReader(c))
		})
	}
}

func answerTo(t *testing.T, c io.Writer, answers *bufio.Reader, format string, args ...any) *http.Response {
	t.Helper()
	_, err := fmt.Fprintf(c, format, args...)
	must(t, err)
	response, err := http.ReadResponse(answers, nil)
	must(t, err)
	return response
}

const uploadHead = "PUT /upload HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n"

// beginDownload stores more than the sockets hold, and asks for it.
func beginDownload(t *testing.T, r *rig, c io.Writer, answers *bufio.Reader) ([]byte, io.Reader) {
	data, hash := overflowing()
	_, err := fmt.Fprintf(c, uploadHead, len(data))
	must(t, err)
	_, err = c.Write(data)
	must(t, err)
	r.finish(answerTo(t, c, answers, "")).is(201)
	return data, answerTo(t, c, answers, "GET /%s HTTP/1.1\r\nHost: x\r\n\r\n", hash).Body
}

func TestStalledHeaderIsDropped(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		r.finish(answerTo(t, c, answers, "GET / HTTP/1.1\r\nHost:")).refused(408, "in time")
	})
}

func TestStalledUploadIsDropped(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		r.finish(answerTo(t, c, answers, uploadHead+"%s", len(photo), photo[:100])).refused(408, "stalled after 100 bytes")
		r.holdsFiles(0)
	})
}

func TestStalledReaderIsDropped(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		_, body := beginDownload(t, r, c, answers)
		r.stop() // within the grace, only the stall can end this transfer
		if _, err := io.ReadAll(body); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("got %v", err)
		}
	})
}

func TestSlowTransfersOutlastEveryTimeout(t *testing.T) {
	const steps = 30
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		_, err := fmt.Fprintf(c, uploadHead, steps+1)
		must(t, err)
		for range steps {
			_, err = c.Write([]byte{0})
			must(t, err)
			time.Sleep(stall / 10)
		}
		r.finish(answerTo(t, c, answers, "x")).is(201)

		// This frees too little of the server's buffer in a second for the system to wake it.
		data, body := beginDownload(t, r, c, answers)
		var got bytes.Buffer
		for range steps {
			_, err = io.CopyN(&got, body, 64<<10)
			must(t, err)
			time.Sleep(stall / 10)
		}
		if _, err = got.ReadFrom(body); err != nil || !bytes.Equal(got.Bytes(), data) {
			t.Errorf("got %d bytes: %v", got.Len(), err)
		}
	})
}

func TestReaderThatHasTakenMuchMayPause(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		data, body := beginDownload(t, r, c, answers)
		_, err := io.CopyN(io.Discard, body, socket.LongTransferBytes)
		must(t, err)
		time.Sleep(3 * stall)
		if rest, err := io.ReadAll(body); !bytes.Equal(rest, data[socket.LongTransferBytes:]) {
			t.Errorf("got %d more bytes: %v", len(rest), err)
		}
	})
}
