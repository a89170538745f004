package upstream

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/playlist"
)

// This file lets the hints of an HLS playlist count for the blobs that it names, since a player
// drops the query when it resolves a relative name. The sources that come of this are "remembered".
// No request has chosen them, so they are in no plan's sources, and so are never used to resume,
// seek or redirect. They are asked last, and give nothing until the whole blob is verified.

const (
	// rememberedLead is how many hedge times the progress of a remembered source keeps the next
	// source from being asked. After that a slow liar delays an honest source no more.
	rememberedLead = 7
	// rememberedTimeout is how long a request waits for the whole blob from the sources that its own
	// client gave for a playlist. Those of other clients have only the header timeout, since anyone
	// can write a playlist that names any hash, and so make its misses wait.
	rememberedTimeout = 10 * time.Minute

	errRememberedTooLarge sourceError = "its blob is too large to be verified first"
)

// IsPlaylist reports whether a blob from the store is an HLS playlist, for which RememberPlaylist
// is worth calling. Unlike playlist.Is it allocates nothing, since it runs on hits.
func IsPlaylist(loan *cache.Loan) bool {
	if loan.File == nil {
		return playlist.Begins(loan.Bytes)
	}
	if loan.Size > playlist.MaxSize {
		return false
	}
	var head [playlist.HeadSize]byte
	n, _ := loan.File.ReadAt(head[:], 0)
	return playlist.Begins(head[:n])
}

// RememberPlaylist makes a request's hints and authors count for the blobs that the stored HLS
// playlist request.Hash names. Call it before a hit is answered. Fetch does the same for a miss.
func (f *Fetcher) RememberPlaylist(ctx context.Context, request Request) {
	p, err := f.planFor(request)
	if err != nil || !p.hasHints() {
		return
	}
	if blob := f.openPlaylist(p.hash); blob != nil {
		defer blob.File.Close()
		f.origins.Remember(ctx, p.client, p.origins(), p.hash, io.NewSectionReader(blob.File, 0, blob.Size))
	}
}

// rememberFetched does for a fetched blob what RememberPlaylist does for a stored one. It first
// waits until a playlist is verified, so the client gets none of it before it is remembered. It
// reports whether the blob is a playlist with hints.
func (f *Fetcher) rememberFetched(s *Stream) bool {
	d, p := s.download, s.plan
	if !p.hasHints() || !playlist.Is(d.spool.file, s.info.Size) {
		return false
	}
	if !s.verified {
		_ = s.Await(playlist.MaxSize) // the reader meets the same failure
	}
	if !s.verified || s.info.Size > playlist.MaxSize {
		return false
	}
	from := p.origins()
	if d.from.pool == f.guarded {
		from = slices.Insert(from, 0, playlist.Origin{Server: d.from.base})
	}
	f.origins.Remember(s.ctx, p.client, from, p.hash, io.NewSectionReader(d.spool.file, 0, s.info.Size))
	return true
}

// hasHints reports whether the plan has a source or an author that a client named, now or for a
// playlist.
func (p *plan) hasHints() bool {
	return len(p.authors)+len(p.remembered) > 0 || slices.ContainsFunc(p.sources, func(s source) bool { return s.clientChosen })
}

// origins returns the servers and authors that the plan's client named, and then those that it gave
// for a playlist that names its blob.
func (p *plan) origins() (all []playlist.Origin) {
	for _, from := range p.sources {
		if from.clientChosen {
			all = append(all, playlist.Origin{Server: from.base})
		}
	}
	for _, author := range p.authors {
		all = append(all, playlist.Origin{Author: author})
	}
	return append(all, p.remembered[:p.ownRemembered]...)
}

// addRemembered puts the plan's remembered sources at the end of a queue, and returns the queue.
// They are resolved only when their turn comes, as an author's are.
func (f *Fetcher) addRemembered(order *candidates, p *plan) *candidates {
	if len(p.remembered) == 0 {
		return order
	}
	began := sync.OnceValue(time.Now)
	for number, origin := range p.remembered {
		timeout := rememberedTimeout
		if number >= p.ownRemembered {
			timeout = f.timing.header
		}
		order.pending = append(order.pending, candidate{lookUp: func(ctx context.Context) (sources []source) {
			until := began().Add(timeout)
			if time.Now().After(until) {
				return nil
			}
			if origin.Server == "" {
				sources = f.authorSources(ctx, p, origin.Author)
			} else if from, ok := f.hintSource(p, origin.Server); ok {
				sources = []source{from}
			}
			for i := range sources {
				sources[i].rememberedUntil = until
			}
			return sources
		}})
	}
	return order
}

// rememberedAttempt is the attempt that a fetch makes on a remembered source. It succeeds only
// with a verified blob, and its error never leads to a redirect.
func (f *Fetcher) rememberedAttempt(ctx context.Context, p *plan, from source, onProgress func()) (*Stream, error) {
	ctx, cancel := context.WithDeadline(ctx, from.rememberedUntil)
	defer cancel()
	start := time.Now()
	stream, err := f.joinAndAwait(ctx, p, from, streamCondition{verifyFirst: true}, func() {
		if time.Since(start)/rememberedLead < f.timing.hedge {
			onProgress()
		}
	})
	switch {
	case errors.Is(err, ErrTooLarge):
		return nil, errRememberedTooLarge
	case errors.Is(err, context.DeadlineExceeded) && ctx.Err() != nil:
		return nil, errStalled
	}
	return stream, err
}

// fetchRemembered gets a verified blob from the plan's remembered sources alone. It is for a HEAD
// and the redirect modes, once the request's own sources have failed with ownFailure.
func (f *Fetcher) fetchRemembered(ctx context.Context, p *plan, ownFailure error) (*Stream, error) {
	order := f.candidatesFor(p)
	order.pending = nil
	stream, err := race(ctx, f.addRemembered(order, p), f.timing.hedge, f.fetchAttempt(p, 0, true))
	if err == nil {
		return f.deliver(ctx, stream), nil
	}
	if errors.Is(ownFailure, ErrSourceFailed) || errors.Is(ownFailure, ErrBusy) {
		return nil, ownFailure
	}
	return nil, asMiss(err)
}
