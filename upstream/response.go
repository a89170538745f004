package upstream

import (
	"bufio"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/internal/media"
)

// minProgress is the fewest bytes that count as progress, so that a source that trickles
// bytes times out like a silent one.
const minProgress = 8 << 10

// rateMeter measures how long reads have waited for the next minProgress bytes. Time spent
// on anything else, such as a slow client, does not count.
type rateMeter struct {
	waited time.Duration
	bytes  int
}

// record adds a read of n bytes, and resets the meter to zero once it has counted
// minProgress bytes.
func (m *rateMeter) record(n int, took time.Duration) {
	m.waited += took
	if m.bytes += n; m.bytes >= minProgress {
		*m = rateMeter{}
	}
}

// sourceResponse is a source's 200 or 206, with its body decoded. It holds a request slot
// until it is closed or cancelled.
type sourceResponse struct {
	from source
	// url is the URL that was asked, before any redirect.
	url          *url.URL
	declaredType string
	// size is the whole blob's, or -1 if the source does not give it.
	size int64
	// partial is set if the source answered with a range (206), or is the bucket.
	partial bool
	// encoded is set for a compressed body. Such a body cannot be asked for in parts,
	// since a range would count compressed bytes.
	encoded bool

	body   io.Closer
	reader *bufio.Reader
	// position is the offset in the blob of the next byte to read.
	position     int64
	meter        rateMeter
	stallTimeout time.Duration
	// stall is the timer of timedRead, which is stopped between reads.
	stall *time.Timer
	err   error

	cancel      context.CancelCauseFunc
	releaseSlot func()
	// detach lets the response outlive the attempt that opened it. It returns false if the
	// end of that attempt has already cancelled the response.
	detach func() bool
}

// setBody takes the body, size, position and type from an HTTP response, and sets up
// decoding for gzip and deflate. It fails for a malformed Content-Range or any other
// encoding.
func (r *sourceResponse) setBody(httpResp *http.Response) error {
	r.body, r.size, r.declaredType = httpResp.Body, httpResp.ContentLength, httpResp.Header.Get("Content-Type")
	if r.partial = httpResp.StatusCode == http.StatusPartialContent; r.partial {
		var last int64
		var total string
		_, err := fmt.Sscanf(httpResp.Header.Get("Content-Range"), "bytes %d-%d/%s", &r.position, &last, &total)
		if r.size = -1; err == nil && total != "*" {
			_, err = fmt.Sscanf(total, "%d", &r.size)
		}
		if err != nil || r.position < 0 || last < r.position || total != "*" && r.size <= last {
			return sourceError("its Content-Range is malformed")
		}
	}
	var body io.Reader = httpResp.Body
	switch encoding := strings.ToLower(httpResp.Header.Get("Content-Encoding")); {
	case encoding == "", encoding == "identity", r.isGzipFile():
	case encoding == "gzip", encoding == "x-gzip":
		body, r.encoded = &lazyDecoder{open: func() (io.Reader, error) { return gzip.NewReader(httpResp.Body) }}, true
	case encoding == "deflate":
		body, r.encoded = &lazyDecoder{open: func() (io.Reader, error) { return zlib.NewReader(httpResp.Body) }}, true
	default:
		return sourceError("it compressed the blob in a way that was not asked for")
	}
	if r.encoded {
		r.size = -1
	}
	r.reader = bufio.NewReaderSize(body, 1) // only for awaitByte
	return nil
}

// isGzipFile reports whether the blob is itself a gzip file, by its extension or declared
// type. Some servers send such a file's own compression as a Content-Encoding, which must
// not be decoded.
func (r *sourceResponse) isGzipFile() bool {
	extension := path.Ext(r.url.Path)
	return extension == ".gz" || extension == ".tgz" || strings.HasSuffix(media.Essence(r.declaredType), "gzip")
}

// lazyDecoder opens a decompressor at the first read. Opening one reads the format's
// header, and only reads are covered by the stall timeout.
type lazyDecoder struct {
	open   func() (io.Reader, error)
	opened io.Reader
}

func (d *lazyDecoder) Read(p []byte) (int, error) {
	if d.opened == nil {
		opened, err := d.open()
		if err != nil {
			return 0, err
		}
		d.opened = opened
	}
	return d.opened.Read(p)
}

// Read reads the decoded body under the stall timeout. After an error, every later call
// returns that error.
func (r *sourceResponse) Read(p []byte) (int, error) {
	return r.timedRead(func() (int, error) { return r.reader.Read(p) })
}

// awaitByte waits until a byte can be read, without consuming it. The end of the body is
// an error only if it comes before the blob's known size.
func (r *sourceResponse) awaitByte() error {
	_, err := r.timedRead(func() (int, error) {
		_, err := r.reader.Peek(1)
		return 0, err
	})
	if errors.Is(err, io.EOF) && (r.size < 0 || r.position == r.size) {
		return nil
	}
	return err
}

// timedRead calls read, and advances the position and the meter. If reads have waited
// stallTimeout for minProgress bytes, it cancels the response and returns errStalled.
func (r *sourceResponse) timedRead(read func() (int, error)) (n int, err error) {
	if r.err != nil {
		return 0, r.err
	}
	start := time.Now()
	if r.stall == nil {
		r.stall = time.AfterFunc(r.stallTimeout-r.meter.waited, func() { r.cancel(errStalled) })
	} else {
		r.stall.Reset(r.stallTimeout - r.meter.waited)
	}
	if n, r.err = read(); !r.stall.Stop() {
		r.err = errStalled
	}
	r.position += int64(n)
	r.meter.record(n, time.Since(start))
	return n, r.err
}

// skipTo discards the bytes before offset, and calls onProgress as they come. It returns
// errOtherSize if the body ends first.
func (r *sourceResponse) skipTo(offset int64, onProgress func()) error {
	for r.position < offset {
		if _, err := io.CopyN(io.Discard, r, min(offset-r.position, 8*minProgress)); errors.Is(err, io.EOF) {
			return errOtherSize
		} else if err != nil {
			return err
		}
		onProgress()
	}
	return nil
}

// Close closes the body and releases the request slot. It may be called more than once.
func (r *sourceResponse) Close() error {
	r.detach()
	if r.body != nil {
		_ = r.body.Close()
	}
	r.releaseSlot()
	r.cancel(nil)
	return nil
}
