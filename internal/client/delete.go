package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/drupe-cache/drupe/internal/media"
)

// Delete deletes a blob from a server, which need not be the client's own. It first asks to drop only
// the key's claim, since an admin's plain delete takes other keys' claims too. If the key has no
// claim, it sends the plain delete.
func (c *Client) Delete(ctx context.Context, from Server, hash string) error {
	mayHaveActed, err := c.sendDelete(ctx, from, hash, "only=claim")
	switch {
	case statusOf(err) != http.StatusForbidden:
		return err
	case mayHaveActed:
		return fmt.Errorf("an earlier attempt may have dropped your claim, and then %w", err)
	}
	_, err = c.sendDelete(ctx, from, hash, "")
	return err
}

// sendDelete sends a delete with retries, and reports whether an attempt that failed may have taken
// effect. A 404 counts as success if the response to an earlier attempt was lost.
func (c *Client) sendDelete(ctx context.Context, from Server, hash, query string) (mayHaveActed bool, err error) {
	r := request{action: Deleting, method: http.MethodDelete, url: from.urlFor(hash), grant: grantFor(from, "delete", hash)}
	r.url.RawQuery = query
	answerLost := false
	err = c.retrierFor(from.URL).retry(ctx, func() error {
		body, header, err := c.sendForBody(ctx, r, maxDescriptorBytes)
		if netErr, ok := errors.AsType[*NetworkError](err); ok && netErr.Connected {
			answerLost = true
		}
		mayHaveActed = mayHaveActed || answerLost || statusOf(err) >= http.StatusInternalServerError
		switch {
		case answerLost && statusOf(err) == http.StatusNotFound: // an earlier attempt deleted it
			return nil
		case err == nil && media.Essence(header.Get("Content-Type")) == "text/html" && bytes.Contains(bytes.ToLower(body), []byte("<html")):
			// Many web sites answer any request with their front page.
			return fmt.Errorf("%s %w: it sent a web page", originOf(from.URL), ErrNotBlossom)
		}
		return err
	})
	return mayHaveActed, err
}
