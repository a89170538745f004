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

// A maker's side of private links.

const (
	maxStatusBytes = 64 << 10
	tidyTimeout    = 5 * time.Second
)

// Offer is a share that is to be made.
type Offer struct {
	Key     shareformat.Key
	Receipt shareformat.Secret
	// Passphrase is empty for none. A Lifetime of 0 is the server's usual one.
	Passphrase string
	Lifetime   time.Duration
	Downloads  int

	Label   shareformat.Label
	Content io.Reader
	// Size is about that of the content, or -1.
	Size int64
}

// Share encrypts the content on its way to the server. It reads that once, and so cannot try again.
func (c *Client) Share(ctx context.Context, o Offer, progress Progress) (shareformat.Status, error) {
	link := Link{Server: c.options.Server, ID: shareformat.IDOf(o.Receipt), Key: &o.Key}
	keys, err := o.Key.Unlock(o.Passphrase)
	if err != nil {
		return shareformat.Status{}, err
	}
	sealed, err := keys.Seal(o.Label, &countedReader{from: o.Content, total: o.Size, progress: progress})
	if err != nil {
		return shareformat.Status{}, err
	}
	asking := o.request(http.MethodHead, link, keys)
	asking.header.Set("X-Content-Length", strconv.FormatInt(max(o.Size, 0), 10))
	if err := c.retrierFor(link.Server.URL).retry(ctx, func() error { _, err := c.ask(ctx, asking); return err }); err != nil {
		return shareformat.Status{}, err
	}
	sending, body := o.request(http.MethodPut, link, keys), &countedReader{from: sealed}
	sending.size, sending.body = -1, func() io.Reader { return body }
	status, err := c.readStatus(ctx, sending)
	if err == nil && (status.Size != body.done.Load() || !body.ended.Load()) {
		err = fmt.Errorf("%s %w: it stored %d bytes, which is not what was sent", originOf(sending.url), ErrNotBlossom, status.Size)
	}
	if err != nil && body.ended.Load() { // it may have been made all the same
		c.tidy(ctx, asMaker(Revoking, link, &o.Receipt))
	}
	// The server knows the address by which others reach it.
	if public, parseErr := ParseLink(status.URL); parseErr == nil && public.ID == link.ID {
		link = public
	}
	status.URL = link.String() + "#" + o.Key.Text()
	return status, err
}

func (o Offer) request(method string, link Link, keys shareformat.Unlocked) request {
	header := http.Header{
		shareformat.HeaderReceipt: {o.Receipt.Text()}, shareformat.HeaderAccess: {o.Key.Access().Text()}, shareformat.HeaderProof: {keys.Proof.Text()},
		shareformat.HeaderDownloads: {strconv.Itoa(o.Downloads)}, shareformat.HeaderPassphrase: {strconv.FormatBool(o.Passphrase != "")},
	}
	if o.Lifetime > 0 {
		header.Set(shareformat.HeaderLifetime, strconv.FormatInt(int64(o.Lifetime/time.Second), 10))
	}
	return request{action: Sharing, method: method, url: link.at("/upload"), header: header, grant: grantFor(link.Server, "upload", link.ID.String())}
}

// countedReader may be asked by another goroutine than reads it.
type countedReader struct {
	from     io.Reader
	total    int64
	progress Progress
	done     atomic.Int64
	ended    atomic.Bool
}

func (r *countedReader) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	r.progress.tell(r.done.Add(int64(n)), r.total)
	r.ended.Store(errors.Is(err, io.EOF))
	return n, err
}

// Manage asks as a share's maker: Inspecting tells its status, and Revoking ends it first.
// The receipt is nil unless it is the share's. Without it the request is signed.
func (c *Client) Manage(ctx context.Context, action Action, link Link, receipt *shareformat.Secret) (shareformat.Status, error) {
	return c.retrierFor(link.Server.URL).status(ctx, asMaker(action, link, receipt))
}

func asMaker(action Action, link Link, receipt *shareformat.Secret) request {
	r, verb := request{action: action, method: http.MethodGet, url: link.at("/status")}, "get"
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

// tidy sends a last request that only spares the server some room, and so may fail.
func (c *Client) tidy(ctx context.Context, r request) {
	brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyTimeout)
	defer cancel()
	_, _ = c.ask(brief, r)
}

func (r *retrier) status(ctx context.Context, asking request) (status shareformat.Status, err error) {
	err = r.retry(ctx, func() error {
		status, err = r.client.readStatus(ctx, asking)
		return err
	})
	return status, err
}

func (c *Client) readStatus(ctx context.Context, r request) (status shareformat.Status, err error) {
	body, _, err := c.read(ctx, r, maxStatusBytes)
	if err == nil && (json.Unmarshal(body, &status) != nil || status.State == "") {
		err = fmt.Errorf("%s %w: its answer is not the status of a share", originOf(r.url), ErrNotBlossom)
	}
	return status, err
}
