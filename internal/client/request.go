package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"time"

	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	// tokenLifetime is long enough for a slow body, since some servers check the token only after
	// the body. Each request gets a new token.
	tokenLifetime = time.Hour
	// processingFactor times the idle timeout is how long a server may take to hash, store or fetch
	// a blob after it has the request's body.
	processingFactor = 10
)

// request describes an HTTP request that can be sent more than once, each time with a new token.
type request struct {
	action Action
	method string
	url    *url.URL
	header http.Header
	// grant is nil for a request with no token.
	grant *signed.Grant
	// body returns a reader of size bytes, and is called again after a redirect. With a size of -1
	// the body can be read only once, and is sent chunked.
	body func() io.Reader
	size int64
}

// grantFor returns the contents of a token that permits verb on the hashes, on one server.
func grantFor(server Server, verb string, hashes ...string) *signed.Grant {
	return &signed.Grant{Verb: verb, Host: server.Host(), Hashes: hashes, Life: tokenLifetime}
}

// send sends one request, with no retry, and returns a response whose body the caller must close.
// Any status but 2xx is a *StatusError.
func (c *Client) send(ctx context.Context, r request) (*http.Response, error) {
	if err := c.unreachable[originOf(r.url)]; err != nil {
		return nil, err
	}
	w := newWatchdog(ctx, r.url, c.options.idleTimeout)
	outgoing, err := c.build(w, r)
	if err != nil {
		w.stop()
		return nil, err
	}
	response, err := c.httpClient.Do(outgoing)
	if err != nil {
		defer w.stop()
		return nil, w.wrapError(err)
	}
	w.reset()
	response.Body = &incomingBody{response.Body, w}
	if response.StatusCode/100 != 2 {
		defer response.Body.Close()
		return nil, newStatusError(r, response)
	}
	return response, nil
}

// sendForHeader sends one request, and returns only the response's header.
func (c *Client) sendForHeader(ctx context.Context, r request) (http.Header, error) {
	response, err := c.send(ctx, r)
	if err != nil {
		return nil, err
	}
	_ = response.Body.Close()
	return response.Header, nil
}

// sendForBody sends one request, and returns the response's body and header. A body of more than
// limit bytes gives ErrNotBlossom.
func (c *Client) sendForBody(ctx context.Context, r request, limit int64) ([]byte, http.Header, error) {
	response, err := c.send(ctx, r)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, limit+1))
	if int64(len(body)) > limit {
		err = fmt.Errorf("%s %w: its answer is too long", originOf(r.url), ErrNotBlossom)
	}
	return body, response.Header, err
}

// wantsToken reports whether err is a 401 to an unsigned request, from the server that was asked
// and not from one that it redirected to.
func wantsToken(err error) bool {
	statusErr, ok := errors.AsType[*StatusError](err)
	return ok && statusErr.Status == http.StatusUnauthorized && !statusErr.Signed && !statusErr.redirectedAway
}

// build turns r into an http.Request under the watchdog's context, and signs it if it has a grant.
func (c *Client) build(w *watchdog, r request) (*http.Request, error) {
	outgoing, err := http.NewRequestWithContext(w.ctx, r.method, r.url.String(), nil)
	if err != nil {
		return nil, err
	}
	maps.Copy(outgoing.Header, r.header)
	outgoing.Header.Set("User-Agent", c.options.UserAgent)
	outgoing.Header.Set("Accept-Encoding", "identity")
	if r.grant != nil {
		token, err := c.options.Sign(*r.grant)
		if err != nil {
			return nil, err
		}
		outgoing.Header.Set("Authorization", token)
	}
	if r.size < 0 {
		outgoing.Body, outgoing.ContentLength = io.NopCloser(outgoingBody{r.body(), w}), -1
	} else if r.size > 0 {
		outgoing.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(outgoingBody{r.body(), w}), nil }
		outgoing.Body, _ = outgoing.GetBody()
		outgoing.ContentLength = r.size
	}
	return outgoing, nil
}
