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

// smallBody is so little that it is neither worth asking before it is sent, nor cutting up.
const smallBody = 64 << 10

// upload is the state of one blob on its way to the server.
type upload struct {
	*retrier
	blob     *Blob
	ttl      time.Duration
	progress Progress

	// held is what the server has of it in chunks.
	held spans
	// sendAtOnce is true where Expect is of no use: a chunk has gone through, or the header was refused.
	sendAtOnce bool
	// wholeOnly is true once chunks have proved useless.
	wholeOnly bool
}

// Upload stores a blob, for the time to live unless that is 0. It sends only what the server lacks of an unfinished upload.
func (c *Client) Upload(ctx context.Context, blob *Blob, ttl time.Duration, progress Progress) (Descriptor, error) {
	u := &upload{retrier: c.retrierFor(c.options.Server.URL), blob: blob, ttl: ttl, progress: progress}
	answer, err := u.run(ctx)
	if err != nil {
		return Descriptor{}, err
	}
	d, err := c.options.Server.confirm(answer, blob.Hash)
	d.Size = blob.Size
	return d, err
}

func (u *upload) run(ctx context.Context) (answer []byte, err error) {
	if err := u.retry(ctx, func() error { return u.askFirst(ctx) }); err != nil {
		return nil, err
	}
	u.failures = 0
	for troubled := false; ; troubled = true {
		// A body that was cut, or was too large for a proxy, may get through in pieces.
		if limit := u.chunkLimit(ctx); limit > 0 && (troubled || u.blob.Size > limit || len(u.held) > 0) {
			if answer, err = u.sendChunks(ctx, limit); !errors.Is(err, errNoChunks) {
				return answer, err
			}
			u.wholeOnly = true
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

// askFirst returns the server's refusal (BUD-06), and learns what it holds. Servers that lack the
// route give all kinds of answers, 400 and 401 among them, so only a plain refusal counts.
func (u *upload) askFirst(ctx context.Context) error {
	header, err := u.client.ask(ctx, u.request(http.MethodHead, "X-Content-Length", strconv.FormatInt(u.blob.Size, 10), "X-Content-Type", u.blob.Type))
	answer, isAnswer := errors.AsType[*StatusError](err)
	if isAnswer {
		header = answer.header
	} else if err != nil {
		return err
	}
	if err == nil {
		u.begun = true
	}
	if held := parseSpans(header.Get("Upload-Ranges"), u.blob.Size); len(held) > 0 {
		u.held = held
		return nil // a refusal of the whole may not hold for the rest
	}
	switch statusOf(err) {
	case http.StatusPaymentRequired, http.StatusForbidden, http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType,
		http.StatusInsufficientStorage, http.StatusTooManyRequests, http.StatusServiceUnavailable:
		return err
	}
	return nil
}

// request takes more headers as names and values in turn.
func (u *upload) request(method string, headers ...string) request {
	r := u.client.storing(Uploading, method, u.blob.Hash, u.ttl)
	for i := 0; i < len(headers); i += 2 {
		r.header.Set(headers[i], headers[i+1])
	}
	return r
}

// storing starts a request that claims a blob. The time to live counts from now.
func (c *Client) storing(action Action, method, hash string, ttl time.Duration) request {
	server := c.options.Server
	r := request{action: action, method: method, url: server.at(string(action)), header: http.Header{}, grant: grantFor(server, "upload", hash)}
	r.header.Set("X-SHA-256", hash)
	if ttl > 0 {
		r.header.Set("X-Expiration", strconv.FormatInt(time.Now().Add(ttl+time.Second-1).Unix(), 10))
	}
	return r
}

func (u *upload) sendBody(ctx context.Context, r request, part span) ([]byte, http.Header, error) {
	r.size, r.body = part.size(), func() io.Reader { return u.blob.section(ctx, part, u.progress) }
	// A refusal that comes in the middle of a body is often lost with the connection.
	expecting := !u.sendAtOnce && r.size > smallBody
	if r.header.Del("Expect"); expecting {
		r.header.Set("Expect", "100-continue")
	}
	answer, header, err := u.client.read(ctx, r, maxDescriptorBytes)
	if expecting && statusOf(err) == http.StatusExpectationFailed {
		u.sendAtOnce = true
		return u.sendBody(ctx, r, part)
	}
	return answer, header, err
}

// chunkLimit returns the size of the chunks to send, or 0 if there are to be none.
func (u *upload) chunkLimit(ctx context.Context) int64 {
	c := u.client
	if u.wholeOnly || u.blob.Size <= smallBody && len(u.held) == 0 {
		return 0
	}
	if c.chunkLimit == nil {
		header, err := c.ask(ctx, request{action: Uploading, method: http.MethodOptions, url: c.options.Server.at("upload")})
		if isNetworkError(err) {
			return 0 // for now
		}
		c.chunkLimit = new(int64)
		if offersChunks(header) {
			theirs, _ := strconv.ParseUint(header.Get("Max-Chunk-Size"), 10, 63)
			*c.chunkLimit = min(cmp.Or(int64(theirs), largestChunk), largestChunk)
		}
	}
	return *c.chunkLimit
}
