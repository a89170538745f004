package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// Delete asks a server, which need not be the client's own, to drop a blob.
func (c *Client) Delete(ctx context.Context, from Server, hash string) error {
	r := request{action: Deleting, method: http.MethodDelete, url: from.at(hash), grant: grantFor(from, "delete", hash)}
	answerLost := false
	return c.retrierFor(from.URL).retry(ctx, func() error {
		body, header, err := c.read(ctx, r, maxDescriptorBytes)
		if lost, ok := errors.AsType[*NetworkError](err); ok && lost.Connected {
			answerLost = true
		}
		switch {
		case answerLost && statusOf(err) == http.StatusNotFound: // the attempt before did it
			return nil
		case err == nil && mediatype.Essence(header.Get("Content-Type")) == "text/html" && bytes.Contains(bytes.ToLower(body), []byte("<html")):
			// Many web sites answer any request with their front page.
			return fmt.Errorf("%s %w: it sent a web page", originOf(from.URL), ErrNotBlossom)
		}
		return err
	})
}
