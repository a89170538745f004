package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"
)

// smallBody is the size up to which a body is sent without Expect: 100-continue, and is not worth
// splitting into chunks.
const smallBody = 64 << 10

// upload is the state of sending one blob to the server.
type upload struct {
	*retrier
	blob     *Blob
	ttl      time.Duration
	progress Progress

	// uploaded holds the ranges that the server has received as chunks.
	uploaded spans
	// skipExpect is true once Expect: 100-continue is of no use: a chunk has gone through, or the
	// server refused the header.
	skipExpect bool
	// noChunks is true once chunks have proved not to work with this server.
	noChunks bool
}

// Upload stores a blob on the server, and asks for it to expire after ttl unless that is 0. If the
// server takes chunks and reports an unfinished upload, Upload sends only the missing ranges.
func (c *Client) Upload(ctx context.Context, blob *Blob, ttl time.Duration, progress Progress) (Descriptor, error) {
	u := &upload{retrier: c.retrierFor(c.options.Server.URL), blob: blob, ttl: ttl, progress: progress}
	answer, err := u.run(ctx)
	if err != nil {
		return Descriptor{}, err
	}
	d, err := c.options.Server.checkDescriptor(answer, blob.Hash)
	d.Size = blob.Size
	return d, err
}

// run sends the blob in chunks or in one PUT, with retries, and returns its descriptor as JSON.
func (u *upload) run(ctx context.Context) (answer []byte, err error) {
	if err := u.retry(ctx, func() error { return u.preflight(ctx) }); err != nil {
		return nil, err
	}
	u.failures = 0
	for isRetry := false; ; isRetry = true {
		// A body that was cut, or was too large for a proxy, may get through in pieces.
		if limit := u.chunkLimit(ctx); limit > 0 && (isRetry || u.blob.Size > limit || len(u.uploaded) > 0) {
			if answer, err = u.sendChunks(ctx, limit); !errors.Is(err, errNoChunks) {
				return answer, err
			}
			u.noChunks = true
		}
		whole := u.request(http.MethodPut, "Content-Type", u.blob.Type)
		if answer, _, err = u.sendBody(ctx, whole, span{0, u.blob.Size}); err == nil {
			return answer, nil
		}
		if statusOf(err) == http.StatusRequestEntityTooLarge && u.chunkLimit(ctx) > 0 {
			continue
		}
		if err := u.wait(ctx, err); err != nil {
			return nil, err
		}
	}
}

// preflight asks with HEAD /upload (BUD-06) whether the server would accept the blob, and records
// the ranges that it has already. Servers that lack the route give all kinds of statuses, 400 and
// 401 among them, so only a clear refusal or a network failure is an error. Even a refusal is
// ignored if it lists ranges.
func (u *upload) preflight(ctx context.Context) error {
	header, err := u.client.sendForHeader(ctx, u.request(http.MethodHead, "X-Content-Length", strconv.FormatInt(u.blob.Size, 10), "X-Content-Type", u.blob.Type))
	statusErr, isStatus := errors.AsType[*StatusError](err)
	if isStatus {
		header = statusErr.header
	} else if err != nil {
		return err
	}
	if err == nil {
		u.hasProgress = true
	}
	if held := parseSpans(header.Get("Upload-Ranges"), u.blob.Size); len(held) > 0 {
		u.uploaded = held
		return nil // a refusal of the whole may not hold for the rest
	}
	switch statusOf(err) {
	case http.StatusPaymentRequired, http.StatusForbidden, http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType,
		http.StatusInsufficientStorage, http.StatusTooManyRequests, http.StatusServiceUnavailable:
		return err
	}
	return nil
}

// request returns a request to /upload for the blob. headers are extra names and values, in turn.
func (u *upload) request(method string, headers ...string) request {
	r := u.client.newStoreRequest(Uploading, method, u.blob.Hash, u.ttl)
	for i := 0; i < len(headers); i += 2 {
		r.header.Set(headers[i], headers[i+1])
	}
	return r
}

// newStoreRequest returns a signed upload or mirror request for a hash, without a body. Its
// X-Expiration is ttl from now, unless ttl is 0.
func (c *Client) newStoreRequest(action Action, method, hash string, ttl time.Duration) request {
	server := c.options.Server
	r := request{action: action, method: method, url: server.urlFor(string(action)), header: http.Header{}, grant: grantFor(server, "upload", hash)}
	r.header.Set("X-SHA-256", hash)
	if ttl > 0 {
		r.header.Set("X-Expiration", strconv.FormatInt(time.Now().Add(ttl+time.Second-1).Unix(), 10))
	}
	return r
}

// sendBody sends r with one range of the blob as its body, and returns the response's body and
// header. After a 417 it sends the request again without Expect.
func (u *upload) sendBody(ctx context.Context, r request, part span) ([]byte, http.Header, error) {
	r.size, r.body = part.size(), func() io.Reader { return u.blob.section(ctx, part, u.progress) }
	// A refusal that comes in the middle of a body is often lost with the connection.
	expecting := !u.skipExpect && r.size > smallBody
	if r.header.Del("Expect"); expecting {
		r.header.Set("Expect", "100-continue")
	}
	answer, header, err := u.client.sendForBody(ctx, r, maxDescriptorBytes)
	if expecting && statusOf(err) == http.StatusExpectationFailed {
		u.skipExpect = true
		return u.sendBody(ctx, r, part)
	}
	return answer, header, err
}

// chunkLimit returns the largest chunk to send, or 0 if the blob is to go in one PUT. It asks the
// server with OPTIONS, and keeps the answer for the client's later uploads.
func (u *upload) chunkLimit(ctx context.Context) int64 {
	c := u.client
	if u.noChunks || u.blob.Size <= smallBody && len(u.uploaded) == 0 {
		return 0
	}
	if c.chunkLimit == nil {
		header, err := c.sendForHeader(ctx, request{action: Uploading, method: http.MethodOptions, url: c.options.Server.urlFor("upload")})
		if isNetworkError(err) {
			return 0 // the server is asked again at the next call
		}
		c.chunkLimit = new(int64)
		if offersChunks(header) {
			theirs, _ := strconv.ParseUint(header.Get("Max-Chunk-Size"), 10, 63)
			*c.chunkLimit = min(cmp.Or(int64(theirs), maxChunkSize), maxChunkSize)
		}
	}
	return *c.chunkLimit
}
