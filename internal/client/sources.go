package client

import (
	"context"
	"encoding/hex"
	"errors"
	"iter"
	"net/url"
	"strconv"
	"strings"
)

// source is a place that may have a blob.
type source struct {
	server Server
	url    *url.URL
	// insteadOfTLS marks the http twin of a bare host, for when its https has given no answer.
	insteadOfTLS bool
}

// namedSources gives the places that a reference names, in order. Relays are asked only once its hints have failed.
func (c *Client) namedSources(ctx context.Context, ref Ref) iter.Seq[source] {
	return func(yield func(source) bool) {
		if ref.URL != nil {
			yield(source{server: Server{URL: ref.URL}, url: ref.URL})
			return
		}
		if yieldHints(ref, ref.hints, yield) && len(ref.authors) > 0 && c.options.AuthorServers != nil {
			listed := c.options.AuthorServers(ctx, ref.authors)
			yieldHints(ref, listed[:min(len(listed), maxHints)], yield)
		}
	}
}

func yieldHints(ref Ref, hints []string, yield func(source) bool) (more bool) {
	for _, hint := range hints {
		spellings := []string{hint}
		if !strings.Contains(hint, "://") {
			spellings = []string{"https://" + hint, "http://" + hint}
		}
		for i, spelling := range spellings {
			if server, err := ParseServer(spelling); err == nil && !yield(source{server, server.at(ref.Hash + ref.Extension), i > 0}) {
				return false
			}
		}
	}
	return true
}

// downloadSources adds the client's own server: first for a URL that is on it, and else last, if at all.
func (c *Client) downloadSources(ctx context.Context, ref Ref, orServer bool) iter.Seq[source] {
	server := c.options.Server
	return func(yield func(source) bool) {
		if ref.URL != nil && server.Has(ref.URL) {
			if orServer = false; !yield(source{server: server, url: server.rebase(ref.URL)}) {
				return
			}
		}
		for named := range c.namedSources(ctx, ref) {
			if !yield(named) {
				return
			}
		}
		if orServer {
			own := server.at(ref.Hash + ref.Extension)
			own.RawQuery = ref.hintQuery()
			yield(source{server: server, url: own})
		}
	}
}

// hintQuery passes hints on to a caching server, which may reach what we cannot.
func (r Ref) hintQuery() string {
	query := url.Values{"xs": r.hints}
	for _, author := range r.authors {
		query.Add("as", hex.EncodeToString(author[:]))
	}
	if r.size > 0 {
		query.Set("sz", strconv.FormatInt(r.size, 10))
	}
	return query.Encode()
}

// ErrNoSource is for a URI whose authors list no server.
var ErrNoSource = errors.New("no server is known for it")

// SourcesError has the failure of each source that was tried.
type SourcesError []error

func (e SourcesError) Error() string   { return errors.Join(e...).Error() }
func (e SourcesError) Unwrap() []error { return e }

// firstThatWorks tries each source once, for as long as the failures are the sources' own.
func (c *Client) firstThatWorks(sources iter.Seq[source], isTheirs func(error) bool, try func(source) error) error {
	var failures SourcesError
	tried, answered := map[string]bool{}, false
	for s := range sources {
		if tried[s.url.String()] || s.insteadOfTLS && answered {
			continue
		}
		tried[s.url.String()] = true
		err := try(s)
		if err == nil {
			c.noteLiars(failures)
		}
		if err == nil || !isTheirs(err) {
			return err
		}
		// For a mirror it is the server that finds a source unreachable, and says so with a status.
		status, _ := errors.AsType[*StatusError](err)
		answered = !isNetworkError(err) && (status == nil || status.Action != Mirroring)
		failures = append(failures, err)
	}
	switch len(failures) {
	case 0:
		return ErrNoSource
	case 1:
		return failures[0]
	}
	return failures
}

func (c *Client) noteLiars(failures []error) {
	for _, err := range failures {
		if errors.Is(err, ErrMismatch) {
			c.options.Notice(err.Error() + "; another server had the right bytes")
		}
	}
}
