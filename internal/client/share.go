package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// This file creates, inspects and revokes private links. sharereader.go opens them.

const (
	maxStatusBytes = 64 << 10
	cleanupTimeout = 5 * time.Second
)

// ShareOptions describes a share to create.
type ShareOptions struct {
	Key     shareformat.Key
	Receipt shareformat.Secret
	// Passphrase is empty for none. A Lifetime of 0 asks for the server's default.
	Passphrase string
	Lifetime   time.Duration
	Downloads  int

	Label   shareformat.Label
	Content io.Reader
	// Size is the approximate size of Content, or -1 if it is unknown.
	Size int64
}

// Share encrypts and uploads the content, and returns the share's status with the whole link in
// URL. It reads the content only once, so only the preflight request is retried. If it fails after
// all was sent, it tries to revoke the share.
func (c *Client) Share(ctx context.Context, o ShareOptions, progress Progress) (shareformat.Status, error) {
	link := Link{Server: c.options.Server, ID: shareformat.IDOf(o.Receipt), Key: &o.Key}
	keys, err := o.Key.Unlock(o.Passphrase)
	if err != nil {
		return shareformat.Status{}, err
	}
	sealed, err := keys.Seal(o.Label, &countingReader{from: o.Content, total: o.Size, progress: progress})
	if err != nil {
		return shareformat.Status{}, err
	}
	preflight := o.request(http.MethodHead, link, keys)
	preflight.header.Set("X-Content-Length", strconv.FormatInt(max(o.Size, 0), 10))
	if err := c.retrierFor(link.Server.URL).retry(ctx, func() error { _, err := c.sendForHeader(ctx, preflight); return err }); err != nil {
		return shareformat.Status{}, err
	}
	put, body := o.request(http.MethodPut, link, keys), &countingReader{from: sealed}
	put.size, put.body = -1, func() io.Reader { return body }
	status, err := c.readStatus(ctx, put)
	if err == nil && (status.Size != body.done.Load() || !body.atEOF.Load()) {
		err = fmt.Errorf("%s %w: it stored %d bytes, which is not what was sent", originOf(put.url), ErrNotBlossom, status.Size)
	}
	if err != nil && body.atEOF.Load() { // the server may have created it all the same
		c.sendCleanup(ctx, manageRequest(Revoking, link, &o.Receipt))
	}
	// The server knows the address by which others reach it.
	if public, parseErr := ParseLink(status.URL); parseErr == nil && public.ID == link.ID {
		link = public
	}
	status.URL = link.String() + "#" + o.Key.Text()
	return status, err
}

// request returns the signed HEAD or PUT request that creates the share, without a body.
func (o ShareOptions) request(method string, link Link, keys shareformat.DerivedKeys) request {
	header := http.Header{
		shareformat.HeaderReceipt: {o.Receipt.Text()}, shareformat.HeaderAccess: {o.Key.Access().Text()}, shareformat.HeaderProof: {keys.Proof.Text()},
		shareformat.HeaderDownloads: {strconv.Itoa(o.Downloads)}, shareformat.HeaderPassphrase: {strconv.FormatBool(o.Passphrase != "")},
	}
	if o.Lifetime > 0 {
		header.Set(shareformat.HeaderLifetime, strconv.FormatInt(int64(o.Lifetime/time.Second), 10))
	}
	return request{action: Sharing, method: method, url: link.urlFor("/upload"), header: header, grant: grantFor(link.Server, "upload", link.ID.String())}
}

// countingReader counts the bytes read, and reports them to progress. Another goroutine may load
// done and atEOF during a read.
type countingReader struct {
	from     io.Reader
	total    int64
	progress Progress
	done     atomic.Int64
	atEOF    atomic.Bool
}

func (r *countingReader) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	r.progress.report(r.done.Add(int64(n)), r.total)
	r.atEOF.Store(errors.Is(err, io.EOF))
	return n, err
}

// ManageShare returns a share's status to its creator or an admin. The action is Inspecting, or
// Revoking to revoke the share first. receipt must be the share's receipt or nil; with nil the
// request is signed.
func (c *Client) ManageShare(ctx context.Context, action Action, link Link, receipt *shareformat.Secret) (shareformat.Status, error) {
	return c.retrierFor(link.Server.URL).fetchStatus(ctx, manageRequest(action, link, receipt))
}

// manageRequest returns the request that ManageShare sends.
func manageRequest(action Action, link Link, receipt *shareformat.Secret) request {
	r, verb := request{action: action, method: http.MethodGet, url: link.urlFor("/status")}, "get"
	if action == Revoking {
		r.method, r.url, verb = http.MethodDelete, link.URL(), "delete"
	}
	if receipt == nil {
		r.grant = grantFor(link.Server, verb, link.ID.String())
	} else {
		r.header = http.Header{shareformat.HeaderReceipt: {receipt.Text()}}
	}
	return r
}

// sendCleanup sends a last request that only frees room on the server, and ignores the result. It
// takes at most cleanupTimeout, and is sent even if ctx is cancelled.
func (c *Client) sendCleanup(ctx context.Context, r request) {
	brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	_, _ = c.sendForHeader(brief, r)
}

// fetchStatus calls readStatus with retries.
func (r *retrier) fetchStatus(ctx context.Context, req request) (status shareformat.Status, err error) {
	err = r.retry(ctx, func() error {
		status, err = r.client.readStatus(ctx, req)
		return err
	})
	return status, err
}

// readStatus sends one request, and parses the response as a share's status.
func (c *Client) readStatus(ctx context.Context, r request) (status shareformat.Status, err error) {
	body, _, err := c.sendForBody(ctx, r, maxStatusBytes)
	if err == nil && (json.Unmarshal(body, &status) != nil || status.State == "") {
		err = fmt.Errorf("%s %w: its answer is not the status of a share", originOf(r.url), ErrNotBlossom)
	}
	return status, err
}
