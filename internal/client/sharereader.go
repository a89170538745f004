package client

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// ShareReader makes the requests that open one private link: Peek, Claim, Content and Finish, in
// that order.
type ShareReader struct {
	client *Client
	link   Link
	ticket shareformat.Secret
}

// NewShareReader returns a reader for a link, which must have its key. It sends nothing. The ticket
// is a new secret, or that of an earlier claim in order to resume its download.
func (c *Client) NewShareReader(link Link, ticket shareformat.Secret) ShareReader {
	return ShareReader{c, link, ticket}
}

// request returns a request for one of the link's routes, with the access secret and the ticket.
func (r ShareReader) request(method, route string) request {
	return request{action: Opening, method: method, url: r.link.urlFor(route), header: http.Header{
		shareformat.HeaderAccess: {r.link.Key.Access().Text()}, shareformat.HeaderTicket: {r.ticket.Text()},
	}}
}

// Peek returns the link's status without using a download.
func (r ShareReader) Peek(ctx context.Context) (shareformat.Status, error) {
	return r.client.retrierFor(r.link.Server.URL).fetchStatus(ctx, r.request(http.MethodGet, "/status"))
}

// Claim uses one of the link's downloads. A repeat with the same ticket uses no other.
func (r ShareReader) Claim(ctx context.Context, keys shareformat.DerivedKeys) (shareformat.Status, error) {
	req, retries := r.request(http.MethodPost, "/claim"), r.client.retrierFor(r.link.Server.URL)
	req.header.Set(shareformat.HeaderProof, keys.Proof.Text())
	retries.markProgress() // a claim whose answer is lost is worth waiting for
	return retries.fetchStatus(ctx, req)
}

// Finish tells the server that the content has arrived, so that it can release the claim. A failure
// is ignored, since the claim soon expires.
func (r ShareReader) Finish(ctx context.Context) {
	r.client.sendCleanup(ctx, r.request(http.MethodDelete, "/claim"))
}

// Content returns a reader of the encrypted bytes of a share that has been claimed. After a lost
// connection the reader resumes where it stopped.
func (r ShareReader) Content(ctx context.Context, size int64, progress Progress) io.ReadCloser {
	retries := r.client.retrierFor(r.link.Server.URL)
	retries.markProgress()
	return &resumingBody{ShareReader: r, ctx: ctx, retries: retries, size: size, progress: progress, lastRead: time.Now()}
}

// resumingBody reads a share's content over as many range requests as it takes. After a lost
// connection it keeps retrying for at least shareformat.ResumeWindow from the last byte read.
type resumingBody struct {
	ShareReader
	ctx      context.Context
	retries  *retrier
	progress Progress

	// body is nil between two requests.
	body       io.ReadCloser
	done, size int64
	lastRead   time.Time
}

func (b *resumingBody) Read(p []byte) (int, error) {
	for b.done < b.size {
		n, err := b.readNext(p[:min(int64(len(p)), b.size-b.done)])
		if n > 0 || err == nil { // the next read meets the error again
			b.done, b.lastRead = b.done+int64(n), time.Now()
			b.retries.markProgress()
			b.progress.report(b.done, b.size)
			return n, nil
		}
		_ = b.Close()
		if time.Since(b.lastRead) < shareformat.ResumeWindow {
			b.retries.failures = min(b.retries.failures, longRetries-1)
		}
		if err := b.retries.wait(b.ctx, err); err != nil {
			return 0, err
		}
	}
	return 0, io.EOF
}

// readNext reads from the current response, and first requests the rest of the content if none is
// open.
func (b *resumingBody) readNext(p []byte) (int, error) {
	origin := originOf(b.link.Server.URL)
	if b.body == nil {
		rest := b.request(http.MethodGet, "/content")
		rest.header.Set("Range", fmt.Sprintf("bytes=%d-", b.done))
		response, err := b.client.send(b.ctx, rest)
		if err != nil {
			return 0, err
		}
		if b.body = response.Body; b.done > 0 && !strings.HasPrefix(response.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", b.done)) {
			// A proxy may have dropped the Range.
			if _, err := io.CopyN(io.Discard, b.body, b.done); err != nil {
				return 0, asUnexpectedEOF(origin, err)
			}
		}
	}
	n, err := b.body.Read(p)
	return n, asUnexpectedEOF(origin, err)
}

// asUnexpectedEOF turns io.EOF into a NetworkError, which is retried. It returns other errors
// unchanged.
func asUnexpectedEOF(origin string, err error) error {
	if err == io.EOF { //nolint:errorlint // a lost connection may wrap one
		return &NetworkError{Origin: origin, Err: io.ErrUnexpectedEOF, Connected: true}
	}
	return err
}

func (b *resumingBody) Close() (err error) {
	if b.body != nil {
		err, b.body = b.body.Close(), nil
	}
	return err
}
