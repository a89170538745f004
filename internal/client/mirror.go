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

// Mirror has the server fetch a blob (BUD-04), and tries the reference's sources in order. The
// token must name the hash, so for a URL with no hash Mirror first downloads the file and hashes
// it. progress reports only that download.
func (c *Client) Mirror(ctx context.Context, ref Ref, ttl time.Duration, progress Progress) (d Descriptor, err error) {
	if ref.Hash == "" {
		got, err := c.Download(ctx, ref, false, discardScratch{}, progress)
		if err != nil {
			return d, err
		}
		ref.Hash, ref.size = got.Hash, got.Size
	}
	err = c.trySources(c.namedSources(ctx, ref), mayBeSourceError, func(from source) error {
		return c.retrierFor(c.options.Server.URL).retry(ctx, func() error {
			d, err = c.mirrorFrom(ctx, from, ref, ttl)
			return err
		})
	})
	return d, err
}

// mayBeSourceError reports whether a failed mirror may be the source's fault, so that another
// source is worth trying. Servers have no one status for that, so any from 400 up counts, except
// 401 and 429.
func mayBeSourceError(err error) bool {
	statusErr, ok := errors.AsType[*StatusError](err)
	return ok && statusErr.Status >= http.StatusBadRequest && statusErr.Status != http.StatusUnauthorized && statusErr.Status != http.StatusTooManyRequests
}

// mirrorFrom sends one PUT /mirror for one source, and checks the descriptor in the response.
func (c *Client) mirrorFrom(ctx context.Context, from source, ref Ref, ttl time.Duration) (Descriptor, error) {
	body, err := json.Marshal(map[string]string{"url": from.url.String()})
	if err != nil {
		return Descriptor{}, err
	}
	r := c.newStoreRequest(Mirroring, http.MethodPut, ref.Hash, ttl)
	r.size, r.body = int64(len(body)), func() io.Reader { return bytes.NewReader(body) }
	r.header.Set("Content-Type", "application/json")
	if ref.size > 0 {
		r.header.Set("X-Content-Length", strconv.FormatInt(ref.size, 10))
	}
	answer, _, err := c.sendForBody(ctx, r, maxDescriptorBytes)
	if err != nil {
		return Descriptor{}, err
	}
	return c.options.Server.checkDescriptor(answer, ref.Hash)
}

// discardScratch is a Scratch that drops its bytes, for a download that only needs hashing.
type discardScratch struct{}

func (discardScratch) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (discardScratch) Truncate(int64) error                   { return nil }
