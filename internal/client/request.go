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
	// tokenLife covers a slow body, for servers that check the token only after it. Each request gets a new one.
	tokenLife = time.Hour
	// workFactor times the idle limit is how long a server may take to hash, store or fetch a blob before it answers.
	workFactor = 10
)

type request struct {
	action Action
	method string
	url    *url.URL
	header http.Header
	// grant is nil for a request with no token.
	grant *signed.Grant
	// body is called again after a redirect. With a size of -1 it can be read only once, and is sent chunked.
	body func() io.Reader
	size int64
}

func grantFor(server Server, verb string, hashes ...string) *signed.Grant {
	return &signed.Grant{Verb: verb, Host: server.Host(), Hashes: hashes, Life: tokenLife}
}

// send makes one request. Any status but 2xx is an error; otherwise the body must be closed.
func (c *Client) send(ctx context.Context, r request) (*http.Response, error) {
	if err := c.down[originOf(r.url)]; err != nil {
		return nil, err
	}
	w := newWatch(ctx, r.url, c.options.idle)
	outgoing, err := c.build(w, r)
	if err != nil {
		w.stop()
		return nil, err
	}
	response, err := c.web.Do(outgoing)
	if err != nil {
		defer w.stop()
		return nil, w.explain(err)
	}
	w.moved()
	response.Body = &incomingBody{response.Body, w}
	if response.StatusCode/100 != 2 {
		defer response.Body.Close()
		return nil, newStatusError(r, response)
	}
	return response, nil
}

// ask is send for an answer whose body does not matter.
func (c *Client) ask(ctx context.Context, r request) (http.Header, error) {
	response, err := c.send(ctx, r)
	if err != nil {
		return nil, err
	}
	_ = response.Body.Close()
	return response.Header, nil
}

// read is send for an answer that is wanted whole.
func (c *Client) read(ctx context.Context, r request, limit int64) ([]byte, http.Header, error) {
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

// wantsToken reports whether a request that had none may do better with one.
func wantsToken(err error) bool {
	answer, ok := errors.AsType[*StatusError](err)
	return ok && answer.Status == http.StatusUnauthorized && !answer.Signed && !answer.elsewhere
}

func (c *Client) build(w *watch, r request) (*http.Request, error) {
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
