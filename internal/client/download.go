package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"net/http"
	"strings"

	"github.com/drupe-cache/drupe/internal/media"
)

// Scratch receives the bytes of a download before they are verified. An *os.File is one.
type Scratch interface {
	io.WriterAt
	Truncate(size int64) error
}

// Downloaded describes a finished download, whose bytes match the hash if the reference had one.
type Downloaded struct {
	Hash string
	Size int64
	// Type is the media type given by the server that sent the blob, and Origin is that server's
	// scheme and host.
	Type, Origin string
}

// Download writes a blob to into, from the first source that has the right bytes. For a URL with no
// hash, any bytes count as right. The client's server is tried first if the URL is on it. Otherwise
// it is tried last if askOwnServer is set. After an error the contents of into are undefined.
func (c *Client) Download(ctx context.Context, ref Ref, askOwnServer bool, into Scratch, progress Progress) (got Downloaded, err error) {
	err = c.trySources(c.downloadSources(ctx, ref, askOwnServer), isSourceError, func(from source) error {
		d := &download{
			retrier: c.retrierFor(from.url), ref: ref, source: from, into: into, progress: progress, hasher: sha256.New(),
			request: request{action: Downloading, method: http.MethodGet, url: from.url},
		}
		got, err = d.run(ctx)
		return err
	})
	return got, err
}

// download is the state of fetching one blob from one source, over as many requests as it takes.
type download struct {
	*retrier
	ref      Ref
	source   source
	request  request
	into     Scratch
	progress Progress

	hasher hash.Hash
	// done counts the bytes written, out of total, which is -1 if unknown. furthest is the highest
	// done so far; it survives a restart, so that fetching the same bytes again does not count as
	// progress.
	done, total, furthest int64
	// header is the header of the response that gave the first byte.
	header http.Header
}

// run fetches the blob with retries, and checks its hash and size against the reference.
func (d *download) run(ctx context.Context) (Downloaded, error) {
	if err := d.retry(ctx, func() error { return d.fetchRest(ctx) }); err != nil {
		return Downloaded{}, err
	}
	got := Downloaded{hex.EncodeToString(d.hasher.Sum(nil)), d.done, media.SpecificType(d.header.Get("Content-Type")), originOf(d.source.url)}
	switch {
	case d.ref.Hash == "" || got.Hash == d.ref.Hash:
		if d.ref.size > 0 && d.done != d.ref.size {
			return Downloaded{}, d.wrongSize(d.done)
		}
		return got, nil
	case d.isEncoded():
		return Downloaded{}, fmt.Errorf("%w: %s compressed its answer, though it was asked not to", ErrMismatch, got.Origin)
	}
	return Downloaded{}, fmt.Errorf("%w: %s sent bytes whose SHA-256 is %s", ErrMismatch, got.Origin, got.Hash)
}

// isEncoded reports whether the response has a Content-Encoding, such as gzip.
func (d *download) isEncoded() bool {
	encoding := d.header.Get("Content-Encoding")
	return encoding != "" && !strings.EqualFold(encoding, "identity")
}

// wrongSize returns the ErrMismatch for a size that differs from the URI's sz.
func (d *download) wrongSize(size int64) error {
	return fmt.Errorf("%w: %s has %d bytes for it, and the URI says %d", ErrMismatch, originOf(d.source.url), size, d.ref.size)
}

// fetchRest makes one attempt to fetch the bytes that are still missing. It starts from the first
// byte if the server ignores the range.
func (d *download) fetchRest(ctx context.Context) error {
	response, err := d.open(ctx)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if d.done == 0 || response.StatusCode != http.StatusPartialContent {
		if err := d.begin(response); err != nil {
			return err
		}
	}
	before := d.done
	if _, err = io.CopyBuffer(d, response.Body, make([]byte, 256<<10)); err == nil && d.done > before && d.done < d.total &&
		(response.StatusCode == http.StatusPartialContent || response.ContentLength < 0) {
		err = &NetworkError{Origin: originOf(d.source.url), Err: io.ErrUnexpectedEOF, Connected: true} // more may come by Range
	}
	if d.done > d.furthest {
		d.furthest = d.done
		d.markProgress()
	}
	return err
}

// open requests the blob, or the rest of it if some has arrived and the hash is known. It asks
// again with a token after a 401, and from the first byte if the server refuses the range or sends
// another.
func (d *download) open(ctx context.Context) (*http.Response, error) {
	// With no hash, nothing would show that two parts are of different files.
	if d.request.header = nil; d.done > 0 && d.ref.Hash != "" {
		d.request.header = http.Header{"Range": {fmt.Sprintf("bytes=%d-", d.done)}}
	}
	response, err := d.client.send(ctx, d.request)
	switch {
	case wantsToken(err) && d.ref.Hash != "":
		d.request.grant = grantFor(d.source.server, "get", d.ref.Hash)
	case d.done > 0 && statusOf(err) == http.StatusRequestedRangeNotSatisfiable:
		d.done = 0
	case err == nil && d.done > 0 && response.StatusCode == http.StatusPartialContent &&
		!strings.HasPrefix(response.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.done)):
		_ = response.Body.Close()
		d.done = 0
	default:
		return response, err
	}
	return d.open(ctx)
}

// begin empties d.into and resets the hash, for a response that starts at the first byte. It
// fails if the response's length differs from the URI's sz.
func (d *download) begin(response *http.Response) error {
	d.hasher.Reset()
	d.done, d.total, d.header = 0, response.ContentLength, response.Header
	if d.ref.size > 0 {
		if d.total >= 0 && d.total != d.ref.size {
			return d.wrongSize(d.total)
		}
		d.total = d.ref.size
	}
	return d.into.Truncate(0)
}

// Write appends p to d.into, where the bytes wait to be verified, and hashes it. It returns
// ErrMismatch for bytes beyond the expected size.
func (d *download) Write(p []byte) (int, error) {
	if d.total >= 0 && d.done+int64(len(p)) > d.total {
		return 0, fmt.Errorf("%w: %s sent more than the blob's %d bytes", ErrMismatch, originOf(d.source.url), d.total)
	}
	n, err := d.into.WriteAt(p, d.done)
	d.hasher.Write(p[:n])
	d.done += int64(n)
	d.progress.report(d.done, d.total)
	return n, err
}
