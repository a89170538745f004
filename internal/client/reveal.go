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

// Reveal is a reader's side of one private link.
type Reveal struct {
	client *Client
	link   Link
	ticket shareformat.Secret
}

// Reveal sends nothing. The link must have its key, and the ticket is new unless it is one that has won before.
func (c *Client) Reveal(link Link, ticket shareformat.Secret) Reveal { return Reveal{c, link, ticket} }

func (r Reveal) request(method, route string) request {
	return request{action: Opening, method: method, url: r.link.at(route), header: http.Header{
		shareformat.HeaderAccess: {r.link.Key.Access().Text()}, shareformat.HeaderTicket: {r.ticket.Text()},
	}}
}

// Peek uses nothing up.
func (r Reveal) Peek(ctx context.Context) (shareformat.Status, error) {
	return r.client.retrierFor(r.link.Server.URL).status(ctx, r.request(http.MethodGet, "/status"))
}

// Claim uses a download, and only one however often it is sent.
func (r Reveal) Claim(ctx context.Context, keys shareformat.Unlocked) (shareformat.Status, error) {
	claiming, retries := r.request(http.MethodPost, "/claim"), r.client.retrierFor(r.link.Server.URL)
	claiming.header.Set(shareformat.HeaderProof, keys.Proof.Text())
	retries.progressed() // a claim whose answer is lost is worth waiting for
	return retries.status(ctx, claiming)
}

// Finish tells the server that the content is safe here. If that fails, the hold soon ends by itself.
func (r Reveal) Finish(ctx context.Context) {
	r.client.tidy(ctx, r.request(http.MethodDelete, "/claim"))
}

// Content returns the encrypted bytes of a share that has been claimed. After a break it goes on where it was.
func (r Reveal) Content(ctx context.Context, size int64, progress Progress) io.ReadCloser {
	retries := r.client.retrierFor(r.link.Server.URL)
	retries.progressed()
	return &resumingBody{Reveal: r, ctx: ctx, retries: retries, size: size, progress: progress, moved: time.Now()}
}

type resumingBody struct {
	Reveal
	ctx      context.Context
	retries  *retrier
	progress Progress

	// body is nil between two requests.
	body       io.ReadCloser
	done, size int64
	moved      time.Time
}

func (b *resumingBody) Read(p []byte) (int, error) {
	for b.done < b.size {
		n, err := b.readOn(p[:min(int64(len(p)), b.size-b.done)])
		if n > 0 || err == nil { // an error will come again
			b.done, b.moved = b.done+int64(n), time.Now()
			b.retries.progressed()
			b.progress.tell(b.done, b.size)
			return n, nil
		}
		_ = b.Close()
		if time.Since(b.moved) < shareformat.ResumeWindow {
			b.retries.failures = min(b.retries.failures, patientRetries-1)
		}
		if err := b.retries.wait(b.ctx, err); err != nil {
			return 0, err
		}
	}
	return 0, io.EOF
}

func (b *resumingBody) readOn(p []byte) (int, error) {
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
				return 0, cutShort(origin, err)
			}
		}
	}
	n, err := b.body.Read(p)
	return n, cutShort(origin, err)
}

func cutShort(origin string, err error) error {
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
