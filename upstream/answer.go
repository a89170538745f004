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
const stride = 8 << 10

// pace is how long reads have waited for the present stride. Time spent on
// anything else, such as a slow client, does not count.
type pace struct {
	waited time.Duration
	got    int
}

func (p *pace) note(n int, took time.Duration) {
	p.waited += took
	if p.got += n; p.got >= stride {
		*p = pace{}
	}
}

// answer is the body of a source's 200 or 206, decoded.
type answer struct {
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
	pace         pace
	stallTimeout time.Duration
	err          error

	cancel  context.CancelCauseFunc
	endTurn func()
	// keep frees the answer from the attempt that got it, and is false if that has ended it.
	keep func() bool
}

func (a *answer) take(response *http.Response) error {
	a.body, a.size, a.declaredType = response.Body, response.ContentLength, response.Header.Get("Content-Type")
	if a.partial = response.StatusCode == http.StatusPartialContent; a.partial {
		var last int64
		var total string
		_, err := fmt.Sscanf(response.Header.Get("Content-Range"), "bytes %d-%d/%s", &a.position, &last, &total)
		if a.size = -1; err == nil && total != "*" {
			_, err = fmt.Sscanf(total, "%d", &a.size)
		}
		if err != nil || a.position < 0 || last < a.position || total != "*" && a.size <= last {
			return fault("its Content-Range is malformed")
		}
	}
	var body io.Reader = response.Body
	switch encoding := strings.ToLower(response.Header.Get("Content-Encoding")); {
	case encoding == "", encoding == "identity", a.isGzipFile():
	case encoding == "gzip", encoding == "x-gzip":
		body, a.encoded = &decoder{open: func() (io.Reader, error) { return gzip.NewReader(response.Body) }}, true
	case encoding == "deflate":
		body, a.encoded = &decoder{open: func() (io.Reader, error) { return zlib.NewReader(response.Body) }}, true
	default:
		return fault("it compressed the blob in a way that was not asked for")
	}
	if a.encoded {
		a.size = -1
	}
	a.reader = bufio.NewReaderSize(body, mediatype.HeadSize)
	return nil
}

// isGzipFile knows the servers that call a .gz file's own compression an encoding.
func (a *answer) isGzipFile() bool {
	extension := path.Ext(a.url.Path)
	return extension == ".gz" || extension == ".tgz" || strings.HasSuffix(mediatype.Essence(a.declaredType), "gzip")
}

// decoder reads a format's header only at the first read, which is watched for a stall.
type decoder struct {
	open   func() (io.Reader, error)
	opened io.Reader
}

func (d *decoder) Read(p []byte) (int, error) {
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
func (a *answer) Read(p []byte) (int, error) {
	return a.watch(func() (int, error) { return a.reader.Read(p) })
}

// awaitByte returns once a read would not wait.
func (a *answer) awaitByte() error {
	_, err := a.watch(func() (int, error) {
		_, err := a.reader.Peek(1)
		return 0, err
	})
	if errors.Is(err, io.EOF) && (a.size < 0 || a.position == a.size) {
		return nil
	}
	return err
}

func (a *answer) watch(read func() (int, error)) (n int, err error) {
	if a.err != nil {
		return 0, a.err
	}
	start := time.Now()
	stall := time.AfterFunc(a.stallTimeout-a.pace.waited, func() { a.cancel(errStalled) })
	if n, a.err = read(); !stall.Stop() {
		a.err = errStalled
	}
	a.position += int64(n)
	a.pace.note(n, time.Since(start))
	return n, a.err
}

// skipTo drops the bytes before offset, and calls alive as they come.
func (a *answer) skipTo(offset int64, alive func()) error {
	for a.position < offset {
		if _, err := io.CopyN(io.Discard, a, min(offset-a.position, 8*stride)); errors.Is(err, io.EOF) {
			return errOtherSize
		} else if err != nil {
			return err
		}
		alive()
	}
	return nil
}

// Close may be called more than once.
func (a *answer) Close() error {
	a.keep()
	if a.body != nil {
		_ = a.body.Close()
	}
	a.cancel(nil)
	a.endTurn()
	return nil
}
