package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/drupe-cache/drupe/internal/media"
)

// Delete deletes a blob from a server, which need not be the client's own. A 404 counts as success
// if the response to an earlier attempt was lost.
func (c *Client) Delete(ctx context.Context, from Server, hash string) error {
	r := request{action: Deleting, method: http.MethodDelete, url: from.urlFor(hash), grant: grantFor(from, "delete", hash)}
	answerLost := false
	return c.retrierFor(from.URL).retry(ctx, func() error {
		body, header, err := c.sendForBody(ctx, r, maxDescriptorBytes)
		if netErr, ok := errors.AsType[*NetworkError](err); ok && netErr.Connected {
			answerLost = true
		}
		switch {
		case answerLost && statusOf(err) == http.StatusNotFound: // an earlier attempt deleted it
			return nil
		case err == nil && media.Essence(header.Get("Content-Type")) == "text/html" && bytes.Contains(bytes.ToLower(body), []byte("<html")):
			// Many web sites answer any request with their front page.
			return fmt.Errorf("%s %w: it sent a web page", originOf(from.URL), ErrNotBlossom)
		}
		return err
	})
}
