package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/drupe-cache/drupe/internal/media"
)

// Deletion is what a delete did, as far as the server's answers show.
type Deletion int

const (
	// Deleted means that the key no longer holds the blob, and that no more is known.
	Deleted Deletion = iota
	// HeldByOthers means that the key's claim was dropped, and that other claims keep the blob.
	HeldByOthers
	// RemovedForEveryone means that the key had no claim, and removed the blob as an admin.
	RemovedForEveryone
)

// Delete deletes a blob from a server, which need not be the client's own. It first asks to drop only
// the key's claim, since an admin's plain delete takes other keys' claims too. If the key has no
// claim, it sends the plain delete.
func (c *Client) Delete(ctx context.Context, from Server, hash string) (Deletion, error) {
	header, mayHaveActed, err := c.sendDelete(ctx, from, hash, "only=claim")
	switch {
	case err == nil && header.Get("X-Still-Held") == "true":
		return HeldByOthers, nil
	case statusOf(err) != http.StatusForbidden:
		return Deleted, err
	case mayHaveActed:
		return Deleted, fmt.Errorf("an earlier attempt may have dropped your claim, and then %w", err)
	}
	// A server that is not a Drupe may have refused only the query.
	hadNoClaim := strings.Contains(err.Error(), "did not upload the blob")
	if _, _, err = c.sendDelete(ctx, from, hash, ""); err == nil && hadNoClaim {
		return RemovedForEveryone, nil
	}
	return Deleted, err
}

// sendDelete sends a delete with retries, and returns the response's header and whether an attempt that
// failed may have taken effect. A 404 counts as success if an earlier attempt's response was lost.
func (c *Client) sendDelete(ctx context.Context, from Server, hash, query string) (header http.Header, mayHaveActed bool, err error) {
	r := request{action: Deleting, method: http.MethodDelete, url: from.urlFor(hash), grant: grantFor(from, "delete", hash)}
	r.url.RawQuery = query
	answerLost := false
	err = c.retrierFor(from.URL).retry(ctx, func() error {
		body, received, err := c.sendForBody(ctx, r, maxDescriptorBytes)
		header = received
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
	return header, mayHaveActed, err
}
