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
	// httpFallback marks the http form of a hint that has no scheme. A download tries it only if
	// the https form gave no response. A mirror cannot tell, and tries both.
	httpFallback bool
}

// namedSources yields the sources that a reference names, in order: its URL, or else its hints and
// then its authors' servers. Relays are asked only once the hints have failed.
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

// yieldHints yields a source for each valid hint, and both https and http for one with no scheme.
// It returns false if yield stopped it.
func yieldHints(ref Ref, hints []string, yield func(source) bool) (more bool) {
	for _, hint := range hints {
		spellings := []string{hint}
		if !strings.Contains(hint, "://") {
			spellings = []string{"https://" + hint, "http://" + hint}
		}
		for i, spelling := range spellings {
			if server, err := ParseServer(spelling); err == nil && !yield(source{server, server.urlFor(ref.Hash + ref.Extension), i > 0}) {
				return false
			}
		}
	}
	return true
}

// downloadSources yields the reference's sources and the client's own server. That server comes
// first if the URL is on it, and otherwise comes last if askOwnServer is set.
func (c *Client) downloadSources(ctx context.Context, ref Ref, askOwnServer bool) iter.Seq[source] {
	server := c.options.Server
	return func(yield func(source) bool) {
		if ref.URL != nil && server.Has(ref.URL) {
			if askOwnServer = false; !yield(source{server: server, url: server.rebase(ref.URL)}) {
				return
			}
		}
		for named := range c.namedSources(ctx, ref) {
			if !yield(named) {
				return
			}
		}
		if askOwnServer {
			own := server.urlFor(ref.Hash + ref.Extension)
			own.RawQuery = ref.hintQuery()
			yield(source{server: server, url: own})
		}
	}
}

// hintQuery encodes the reference's xs, as and sz as a query for a caching server, which may reach
// sources that this machine cannot.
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

// ErrNoSource means that there was no source to try, as for a URI whose authors list no server.
var ErrNoSource = errors.New("no server is known for it")

// SourcesError has the failure of each source that was tried.
type SourcesError []error

func (e SourcesError) Error() string   { return errors.Join(e...).Error() }
func (e SourcesError) Unwrap() []error { return e }

// trySources calls try for each distinct source until one succeeds, or fails with an error for
// which tryNext is false. If all fail, it returns the one error, a SourcesError for several, or
// ErrNoSource for none.
func (c *Client) trySources(sources iter.Seq[source], tryNext func(error) bool, try func(source) error) error {
	var failures SourcesError
	tried, answered := map[string]bool{}, false
	for s := range sources {
		if tried[s.url.String()] || s.httpFallback && answered {
			continue
		}
		tried[s.url.String()] = true
		err := try(s)
		if err == nil {
			c.warnOfMismatches(failures)
		}
		if err == nil || !tryNext(err) {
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

// warnOfMismatches gives a notice for each source that sent wrong bytes, after another source has
// succeeded.
func (c *Client) warnOfMismatches(failures []error) {
	for _, err := range failures {
		if errors.Is(err, ErrMismatch) {
			c.options.Notice(err.Error() + "; another server had the right bytes")
		}
	}
}
