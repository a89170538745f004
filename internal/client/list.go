package client

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/drupe-cache/drupe/internal/hex32"
)

const (
	maxPageBytes = 64 << 20
	// maxListed is the number of blobs after which a listing fails. It bounds the memory for
	// detecting repeats, and stops an endless list.
	maxListed = 5_000_000
	// maxEmptyPages is how many pages in a row may have no new blob and still have their next link
	// followed.
	maxEmptyPages = 3
)

// listing is the state of a walk through a list's pages.
type listing struct {
	client  *Client
	first   *url.URL
	request request
	each    func([]Descriptor) error

	seen map[[32]byte]struct{}
	// oldest is the earliest upload time seen so far.
	oldest int64
}

// page sums up one response of a listing.
type page struct {
	// count is the number of blobs in the page, and fresh is the number not seen before.
	count, fresh int
	// newest is the latest upload time in the page, and last is the hash of its last blob.
	newest int64
	last   string
	// next is the target of the page's Link header, or nil.
	next *url.URL
}

// List lists an owner's blobs, or all of the server's if owner is nil. It calls each for every
// page, with the blobs not seen before, in the server's order. It pages by Link headers if the
// server sends them, and otherwise tries the cursor and until parameters.
func (c *Client) List(ctx context.Context, owner *[32]byte, each func([]Descriptor) error) error {
	path := "list"
	if owner != nil {
		path += "/" + hex.EncodeToString(owner[:])
	}
	l := &listing{
		client: c, first: c.options.Server.urlFor(path), request: request{action: Listing, method: http.MethodGet},
		each: each, seen: map[[32]byte]struct{}{},
	}
	p, err := l.fetch(ctx, l.first)
	switch {
	case err != nil || p.count == 0 && p.next == nil:
		return err
	case p.next != nil:
		return l.followLinks(ctx, p)
	}
	// Nothing says whether that was all, or which way of paging the server knows.
	for p.fresh > 0 {
		if p, err = l.fetchWith(ctx, "cursor", p.last); err != nil || p.count == 0 {
			return err
		}
	}
	return l.followTimes(ctx)
}

// followLinks fetches the pages after p by their Link headers. It stops with a notice after more
// than maxEmptyPages in a row with no new blob.
func (l *listing) followLinks(ctx context.Context, p page) (err error) {
	for empty := 0; p.next != nil && err == nil; {
		if empty++; p.fresh > 0 {
			empty = 0
		}
		if empty > maxEmptyPages {
			l.client.options.Notice("the server's pages go round in a circle, so the list may lack some blobs")
			break
		}
		p, err = l.fetch(ctx, p.next)
	}
	return err
}

// followTimes pages backwards in time with the until parameter, until no new blobs come. It asks
// for the oldest second again, since a page may have ended in the middle of that second.
func (l *listing) followTimes(ctx context.Context) error {
	for until := l.oldest; until > 0; {
		p, err := l.fetchWith(ctx, "until", until)
		switch {
		case err != nil || p.count == 0 || p.fresh == 0 && (p.newest > until || until < l.oldest):
			return err
		case p.fresh > 0:
			until = l.oldest
		default:
			until--
		}
	}
	return nil
}

// fetchWith fetches the list with one query parameter. If the server rejects the parameter, the
// result is a page with a count of -1 and nothing fresh, so callers treat it like an ignored one.
func (l *listing) fetchWith(ctx context.Context, parameter string, value any) (page, error) {
	u := *l.first
	u.RawQuery = fmt.Sprintf("%s=%v", parameter, value)
	p, err := l.fetch(ctx, &u)
	if status := statusOf(err); status == http.StatusBadRequest || status == http.StatusNotFound || status == http.StatusUnprocessableEntity {
		return page{count: -1}, nil
	}
	return p, err
}

// fetch fetches and processes one page, with retries. After a 401 it signs this request and all
// later ones.
func (l *listing) fetch(ctx context.Context, u *url.URL) (page, error) {
	var body []byte
	var header http.Header
	l.request.url = u
	err := l.client.retrierFor(u).retry(ctx, func() (err error) {
		if body, header, err = l.client.sendForBody(ctx, l.request, maxPageBytes); wantsToken(err) {
			l.request.grant = grantFor(l.client.options.Server, "list")
			body, header, err = l.client.sendForBody(ctx, l.request, maxPageBytes)
		}
		return err
	})
	if err != nil {
		return page{}, err
	}
	p, err := l.processPage(body)
	p.next = l.nextURL(u, header)
	return p, err
}

// processPage parses a page's body, and passes the blobs not seen before to each. It skips entries
// that are not descriptors.
func (l *listing) processPage(body []byte) (p page, err error) {
	server := l.client.options.Server
	var entries []json.RawMessage
	if json.Unmarshal(body, &entries) != nil {
		return p, fmt.Errorf("%s %w: it sent no list", originOf(server.URL), ErrNotBlossom)
	}
	var fresh []Descriptor
	for _, entry := range entries {
		d, ok := server.parseDescriptor(entry)
		if !ok {
			continue
		}
		p.count, p.last, p.newest = p.count+1, d.SHA256, max(p.newest, d.Uploaded)
		if d.Uploaded > 0 && (l.oldest == 0 || d.Uploaded < l.oldest) {
			l.oldest = d.Uploaded
		}
		hash, _ := hex32.Parse(d.SHA256)
		if _, repeated := l.seen[hash]; !repeated {
			l.seen[hash], fresh = struct{}{}, append(fresh, d)
		}
	}
	if p.fresh = len(fresh); p.count < len(entries) && (p.fresh > 0 || len(l.seen) == 0) {
		l.client.options.Notice(fmt.Sprintf("left out %d entries of the list that describe no blob", len(entries)-p.count))
	}
	if err = l.each(fresh); err == nil && len(l.seen) > maxListed {
		err = errors.New("the list goes on past 5 million blobs; ask for one key's")
	}
	return p, err
}

var nextLink = regexp.MustCompile(`(?i)<([^>]*)>[^<]*;\s*rel="?(?:[^",;]*\s)?next\b`)

// nextURL returns the URL of the next page from the Link header, or nil if there is none. The URL
// is always on the client's server: of a link to anywhere else, only the query is used.
func (l *listing) nextURL(current *url.URL, header http.Header) *url.URL {
	match := nextLink.FindStringSubmatch(strings.Join(header.Values("Link"), ","))
	if match == nil {
		return nil
	}
	link, err := current.Parse(match[1])
	if err != nil {
		return nil
	}
	if direct := l.client.options.Server.rebase(link); direct != nil {
		return direct
	}
	next := *l.first
	next.RawQuery = link.RawQuery
	return &next
}
