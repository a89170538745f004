// Package upstream gets blobs that the store lacks from other Blossom servers, or from its bucket.
//
// Each request races its own sources, and requests that reach the same source
// are coalesced into one download from it. A download fills a spool, which
// each reader follows at its own speed. So no reader can slow or stop a download,
// and no client depends on a source that only another one named.
//
// Begin with Fetcher.Fetch in fetch.go. A miss passes through these files:
//
//   - plan.go and candidates.go choose the request's sources and their order.
//   - race.go tries them, and coalesce.go joins or starts a download from each.
//   - download.go copies a transfer into a spool, checks the hash and stores the blob.
//   - transfer.go and hedge.go replace a response that breaks off or is slow.
//   - request.go, httpclient.go and response.go make one request, within the limits
//     of pool.go and behind the address guard of guard.go.
//   - stream.go and reader.go give the bytes to the client, and directfetch.go gets
//     a range that the download cannot serve.
//
// negativecache.go and health.go remember how sources have failed, and playlisthints.go
// where playlists came from. Fetcher.Mirror,
// in mirror.go and hls.go, copies blobs in as uploads, and heal.go fetches the
// store's damaged blobs again.
package upstream

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/netip"
	"net/url"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/buffers"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
	"github.com/drupe-cache/drupe/upstream/internal/playlist"
)

// Mode says how a miss is answered. A value that is not one of the constants, such as "", means
// Proxy.
type Mode string

// The modes.
const (
	// Proxy passes the blob on to the client, and stores it.
	Proxy Mode = "proxy"
	// RedirectOnly sends the client to a source that has the blob. The blob is proxied
	// instead if that source is the bucket, or needs the operator's password.
	RedirectOnly Mode = "redirect"
	// RedirectAndCache redirects the client as RedirectOnly does, and also fetches the
	// blob in the background for later requests.
	RedirectAndCache Mode = "redirect_and_cache"
)

// ServerLists finds where authors keep their blobs (BUD-03).
type ServerLists interface {
	// Servers returns an author's servers in order, each written as a hint would be. It
	// returns none if it cannot find out, and returns at once when ctx ends.
	Servers(ctx context.Context, author [32]byte) []string
}

// Options configures a Fetcher. A limit of 0 is no limit.
type Options struct {
	// Servers are the operator's upstreams, in the order in which they are asked.
	Servers []*url.URL
	Mode    Mode
	// MaxBytes is the largest blob to download from a server. It does not apply to the bucket.
	MaxBytes int64
	// MaxTempBytes bounds the temp files of downloads from the operator's servers.
	// Downloads from servers that clients name have a separate limit of the same size.
	MaxTempBytes int64
	// MaxBucketTempBytes bounds the temp files of downloads from the store's bucket.
	MaxBucketTempBytes int64
	// AllowNets are ranges that hints and mirrors may reach although they are not public.
	AllowNets []netip.Prefix
	// ServerLists, if set, lets a request name authors, and a damaged blob be healed from its
	// owners' servers.
	ServerLists ServerLists
	// HLSConcurrency is how many files of one playlist are mirrored at once. 0 means 1.
	HLSConcurrency int
	// Now is the clock for the negative cache and the sources' health. It defaults to
	// time.Now.
	Now func() time.Time
	Log zerolog.Logger
}

// Request names a blob to get.
type Request struct {
	Hash cache.Hash
	// Extension is passed on to the sources, if it is plain letters and digits.
	Extension string
	// Via is the request's CDN-Loop header (RFC 8586): the caches that it has passed.
	Via string

	// Hints are servers to ask before the operator's: hosts, origins, or URLs with a path.
	// Only as many are used as fit in MaxSources beside the operator's servers.
	Hints []string
	// Authors are keys whose servers are asked after the operator's. Only the first
	// maxAuthors are used, and none without Options.ServerLists.
	Authors [][32]byte
	// Size is how large the client expects the blob to be, or 0.
	Size int64
	// Client is the addresses that count as the client who asks. Fetches from servers that
	// clients name may use only a part of each limit for one client. If Client is zero, they may
	// use all.
	Client netip.Prefix

	// Object, if set, is the blob in the store's bucket. Then no server is asked, and no client redirected.
	Object *cache.Object
}

// timing holds the timeouts and delays for requests to sources. Tests shorten them.
type timing struct {
	// hedge is how long a source may be silent before the next one is asked in parallel.
	hedge time.Duration
	// reconnect is how long a body may be silent before its own source is asked again. It
	// is also how long a client may leave the body of a direct fetch unread.
	reconnect time.Duration
	// slotWait, header and stall are the timeouts for a free request slot, for a
	// response's headers, and for each minProgress bytes of a body.
	slotWait, header, stall time.Duration
	// backOff is the base delay before a playlist's file is tried again. It doubles each
	// time that the source is overloaded.
	backOff time.Duration
}

// Fetcher fills a store from other servers. Its methods may be called concurrently.
type Fetcher struct {
	options Options
	store   *cache.Store
	timing  timing
	// loopID is this process's random name in the CDN-Loop header, by which it recognizes
	// a request of its own that has come back.
	loopID string

	// trusted is the pool for the operator's servers, guarded for servers that clients
	// name, and bucket for the store's bucket.
	trusted, guarded, bucket *pool
	// isPublic reports whether an address is public. Tests replace it, since they have no
	// public address.
	isPublic      func(netip.Addr) bool
	negativeCache *negativeCache
	origins       *playlist.Origins
	buffers       buffers.Pool

	// mirrors has a channel for each hash and URL that is being mirrored, which is closed when that
	// mirror ends.
	mirrors   sync.Map
	playlists *playlistQueue

	// mu guards downloads, prefetches and each download's inflight state. It also keeps
	// work from starting after Close.
	mu         sync.Mutex
	downloads  map[cache.Hash][]*download
	prefetches map[string]bool
	// prefetchBudget counts the prefetches.
	prefetchBudget limit.Budget

	// closing is cancelled by Close, through stop.
	closing context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	// healing counts the healer's goroutines, one of which runs until Close.
	healing sync.WaitGroup
}

// New returns a Fetcher, which must be closed before its store. Until then it heals the store's
// damaged blobs in the background.
func New(store *cache.Store, options Options) *Fetcher {
	if options.Now == nil {
		options.Now = time.Now
	}
	options.Mode = cmp.Or(options.Mode, Proxy)
	options.HLSConcurrency = max(options.HLSConcurrency, 1)
	f := &Fetcher{
		options: options,
		store:   store,
		timing: timing{
			hedge: 300 * time.Millisecond, reconnect: 5 * time.Second,
			slotWait: 15 * time.Second, header: 15 * time.Second, stall: 30 * time.Second,
			backOff: 500 * time.Millisecond,
		},
		loopID:         "drupe-" + rand.Text(),
		trusted:        newPool(nil, options.MaxTempBytes),
		guarded:        newPool(&guard{options.AllowNets}, options.MaxTempBytes),
		bucket:         newPool(nil, options.MaxBucketTempBytes),
		isPublic:       isPublic,
		negativeCache:  newNegativeCache(options.Now),
		playlists:      newPlaylistQueue(),
		prefetches:     map[string]bool{},
		prefetchBudget: limit.Budget{Limit: maxPrefetches},
		downloads:      map[cache.Hash][]*download{},
	}
	f.origins = playlist.NewOrigins(f.openPlaylist)
	f.closing, f.stop = context.WithCancel(context.Background())
	f.healing.Go(newHealer(f).run)
	return f
}

// Close cancels the work under way and waits for it.
func (f *Fetcher) Close() {
	f.mu.Lock()
	f.stop()
	f.mu.Unlock()
	f.healing.Wait()
	f.running.Wait()
	f.trusted.transport.CloseIdleConnections()
	f.guarded.transport.CloseIdleConnections()
}

// startBackground runs work on a goroutine that Close waits for. After Close it starts
// nothing and returns an error.
func (f *Fetcher) startBackground(work func()) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closing.Err() == nil {
		f.running.Go(work)
	}
	return f.closing.Err()
}

// mergeContexts returns a child of a that is also cancelled when b is.
func mergeContexts(a, b context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(a)
	stop := context.AfterFunc(b, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
