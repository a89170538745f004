package upstream

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
	"github.com/drupe-cache/drupe/upstream/internal/playlist"
)

const (
	// MaxSources is how many servers one request may ask.
	MaxSources = 16
	maxAuthors = 8
	// maxViaLength bounds the CDN-Loop header. It allows dozens of caches in a row, which
	// only a loop would exceed.
	maxViaLength = 1024
)

// plan lists the sources and authors from which one request may get its blob. It is not
// changed once made.
type plan struct {
	hash cache.Hash
	// name is the blob's file name: its hash, and the request's extension if that is
	// plain.
	name string
	// via is the CDN-Loop header to send.
	via    string
	client limit.Client
	// sources are the hints, then the operator's servers.
	sources []source
	authors [][32]byte
	// remembered are the origins of the playlists that name the blob. The first ownRemembered of
	// them were given by this plan's client.
	remembered    []playlist.Origin
	ownRemembered int
}

// planFor builds the plan for a request. It returns cache.ErrNotFound if there is no
// source to ask or the blob is blocked, and ErrNotFound if the request has looped back to
// this server. A request with an Object skips those checks, and has the bucket as its only
// source.
func (f *Fetcher) planFor(request Request) (*plan, error) {
	if request.Object != nil {
		return &plan{hash: request.Hash, sources: []source{f.bucketSource(request.Object)}}, nil
	}
	if len(request.Via) > maxViaLength || strings.Contains(request.Via, f.loopID) {
		return nil, fmt.Errorf("%w: the request has come back to this server", ErrNotFound)
	}
	if f.store.Blocked(request.Hash) {
		return nil, fmt.Errorf("%w: %w", cache.ErrNotFound, cache.ErrBlocked)
	}
	p := &plan{hash: request.Hash, name: request.Hash.String(), via: f.loopID, client: request.Client}
	if plainExtension.MatchString(request.Extension) {
		p.name += "." + request.Extension
	}
	if request.Via != "" && !strings.ContainsFunc(request.Via, unicode.IsControl) {
		p.via = request.Via + ", " + f.loopID
	}
	for _, author := range request.Authors {
		if f.options.ServerLists != nil && len(p.authors) < maxAuthors && !slices.Contains(p.authors, author) {
			p.authors = append(p.authors, author)
		}
	}
	// Hints cannot crowd out the operator's servers.
	room := MaxSources - len(f.options.Servers)
	for _, hint := range request.Hints {
		if len(p.sources) >= room {
			break
		}
		if from, ok := f.hintSource(p, hint); ok {
			p.add(from)
		}
	}
	for _, server := range f.options.Servers {
		p.add(f.configuredSource(p, server))
	}
	p.remembered, p.ownRemembered = f.origins.Find(p.hash, p.client)
	switch {
	case len(p.sources)+len(p.authors)+len(p.remembered) > 0:
		return p, nil
	case len(request.Hints) > 0:
		return nil, fmt.Errorf("%w, and no hint is a host name or an http or https URL", cache.ErrNotFound)
	case len(request.Authors) > 0:
		return nil, fmt.Errorf("%w, and this server does not look up authors' server lists", cache.ErrNotFound)
	}
	return nil, cache.ErrNotFound
}

// add appends a source, unless the plan is full or already has that server.
func (p *plan) add(from source) {
	if len(p.sources) < MaxSources && !hasBase(p.sources, from.base) {
		p.sources = append(p.sources, from)
	}
}

// adopt returns a source from another request's plan, charged to this plan's client.
func (p *plan) adopt(from source) source {
	if from.client.IsValid() {
		from.client = p.client
	}
	return from
}

// hasBase reports whether one of the sources is the server that base identifies.
func hasBase(sources []source, base string) bool {
	return slices.ContainsFunc(sources, func(s source) bool { return s.base == base })
}

// configuredSource returns the source for one of the operator's servers, which uses the
// trusted pool.
func (f *Fetcher) configuredSource(p *plan, server *url.URL) source {
	return source{base: baseOf(server), url: server.JoinPath(p.name), via: p.via, pool: f.trusted}
}

// hintSource returns the source that a hint names, or false if the hint is malformed. The
// source uses the guarded pool, unless the hint names one of the operator's servers, in
// which case it is that server.
func (f *Fetcher) hintSource(p *plan, hint string) (source, bool) {
	parsed, ok := parseHint(hint, p.hash)
	if !ok {
		return source{}, false
	}
	base, bare := baseOf(parsed.server), parsed.bare
	if bare {
		base = strings.TrimPrefix(base, "https://")
	}
	for _, own := range f.options.Servers {
		if known := baseOf(own); known == base || bare && strings.HasSuffix(known, "://"+base) {
			from := f.configuredSource(p, own)
			from.clientChosen = true
			return from, true
		}
	}
	name := cmp.Or(url.PathEscape(parsed.name), p.name)
	return source{base: base, url: parsed.server.JoinPath(name), via: p.via, pool: f.guarded, client: p.client, clientChosen: true}, true
}

// authorSources looks up an author's server list, and returns up to MaxSources sources
// from it.
func (f *Fetcher) authorSources(ctx context.Context, p *plan, author [32]byte) (sources []source) {
	for _, server := range f.options.ServerLists.Servers(ctx, author) {
		if from, ok := f.hintSource(p, server); ok {
			from.author = &author
			if sources = append(sources, from); len(sources) == MaxSources {
				break
			}
		}
	}
	return sources
}

// permits reports whether the request may be sent unverified bytes from a source: one that
// is in the plan, or in the list of one of the plan's authors.
func (p *plan) permits(from source) bool {
	return hasBase(p.sources, from.base) || from.author != nil && slices.Contains(p.authors, *from.author)
}

// intersect returns a copy of the plan with only the sources and authors that other
// permits too.
func (p *plan) intersect(other *plan) *plan {
	common := *p
	common.sources = slices.DeleteFunc(slices.Clone(p.sources), func(s source) bool { return !other.permits(s) })
	common.authors = slices.DeleteFunc(slices.Clone(p.authors), func(a [32]byte) bool { return !slices.Contains(other.authors, a) })
	return &common
}

// choiceCount returns the number of sources and authors in the plan.
func (p *plan) choiceCount() int { return len(p.sources) + len(p.authors) }

// key returns a string that is equal for plans that ask the same servers and authors in
// the same order.
func (p *plan) key() string {
	var key strings.Builder
	for _, from := range p.sources {
		key.WriteString(from.base + " ")
	}
	for _, author := range p.authors {
		key.Write(author[:])
	}
	return key.String()
}
