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

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// stride is the least that counts as getting somewhere, so that a drip is no better than silence.
const minProgress = 8 << 10

// pace is how long reads have waited for the present stride. Time spent on
// anything else, such as a slow client, does not count.
type rateMeter struct {
	waited time.Duration
	bytes  int
}

func (m *rateMeter) record(n int, took time.Duration) {
	m.waited += took
	if m.bytes += n; m.bytes >= minProgress {
		*m = rateMeter{}
	}
}

// answer is the body of a source's 200 or 206, decoded.
type sourceResponse struct {
	from source
	// url is the one that answered, before any redirect.
	url          *url.URL
	declaredType string
	// size is the whole blob's, or -1 if the source does not give it.
	size    int64
	partial bool
	// encoded bodies cannot be asked for in parts, since a range would count encoded bytes.
	encoded bool

	body         io.Closer
	reader       *bufio.Reader
	position     int64
	meter        rateMeter
	stallTimeout time.Duration
	err          error

	cancel      context.CancelCauseFunc
	releaseSlot func()
	// keep frees the answer from the attempt that got it, and is false if that has ended it.
	detach func() bool
}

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
	r.reader = bufio.NewReaderSize(body, mediatype.HeadSize)
	return nil
}

// isGzipFile knows the servers that call a .gz file's own compression an encoding.
func (r *sourceResponse) isGzipFile() bool {
	extension := path.Ext(r.url.Path)
	return extension == ".gz" || extension == ".tgz" || strings.HasSuffix(mediatype.Essence(r.declaredType), "gzip")
}

// decoder reads a format's header only at the first read, which is watched for a stall.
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

// Read gives the same error from the first one on.
func (r *sourceResponse) Read(p []byte) (int, error) {
	return r.timedRead(func() (int, error) { return r.reader.Read(p) })
}

// awaitByte returns once a read would not wait.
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

func (r *sourceResponse) timedRead(read func() (int, error)) (n int, err error) {
	if r.err != nil {
		return 0, r.err
	}
	start := time.Now()
	stall := time.AfterFunc(r.stallTimeout-r.meter.waited, func() { r.cancel(errStalled) })
	if n, r.err = read(); !stall.Stop() {
		r.err = errStalled
	}
	r.position += int64(n)
	r.meter.record(n, time.Since(start))
	return n, r.err
}

// skipTo drops the bytes before offset, and calls alive as they come.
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

// Close may be called more than once.
func (r *sourceResponse) Close() error {
	r.detach()
	if r.body != nil {
		_ = r.body.Close()
	}
	r.cancel(nil)
	r.releaseSlot()
	return nil
}
