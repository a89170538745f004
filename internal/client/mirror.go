package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"
)

// Mirror has the server fetch a blob (BUD-04), from the first of the reference's sources that works for it.
// A token must name the hash, so a URL without one is first read here, and progress is of that.
func (c *Client) Mirror(ctx context.Context, ref Ref, ttl time.Duration, progress Progress) (d Descriptor, err error) {
	if ref.Hash == "" {
		got, err := c.Download(ctx, ref, false, nowhere{}, progress)
		if err != nil {
			return d, err
		}
		ref.Hash, ref.size = got.Hash, got.Size
	}
	err = c.firstThatWorks(c.namedSources(ctx, ref), mayBeTheSource, func(from source) error {
		return c.retrierFor(c.options.Server.URL).retry(ctx, func() error {
			d, err = c.mirrorFrom(ctx, from, ref, ttl)
			return err
		})
	})
	return d, err
}

// mayBeTheSource goes by what is certainly not, since servers have no one status for a source that failed.
func mayBeTheSource(err error) bool {
	answer, ok := errors.AsType[*StatusError](err)
	return ok && answer.Status >= http.StatusBadRequest && answer.Status != http.StatusUnauthorized && answer.Status != http.StatusTooManyRequests
}

func (c *Client) mirrorFrom(ctx context.Context, from source, ref Ref, ttl time.Duration) (Descriptor, error) {
	body, err := json.Marshal(map[string]string{"url": from.url.String()})
	if err != nil {
		return Descriptor{}, err
	}
	r := c.storing(Mirroring, http.MethodPut, ref.Hash, ttl)
	r.size, r.body = int64(len(body)), func() io.Reader { return bytes.NewReader(body) }
	r.header.Set("Content-Type", "application/json")
	if ref.size > 0 {
		r.header.Set("X-Content-Length", strconv.FormatInt(ref.size, 10))
	}
	answer, _, err := c.read(ctx, r, maxDescriptorBytes)
	if err != nil {
		return Descriptor{}, err
	}
	return c.options.Server.confirm(answer, ref.Hash)
}

// nowhere is a scratch for bytes that only need hashing.
type nowhere struct{}

func (nowhere) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (nowhere) Truncate(int64) error                   { return nil }
