// Package upstream gets blobs that the store lacks from other Blossom servers.
//
// A request joins the flight for its blob. The flight tries sources in turn,
// each into a spool of its own, and readers follow the spool on disk. So no
// reader can slow, or stop, the fetch or another reader.
package upstream

import (
	"context"
	"crypto/rand"
	"errors"
	"net/url"
	"strings"
	"sync"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
)

// The reasons for which there is no blob.
var (
	ErrNotFound = errors.New("no upstream server has it")
	ErrBusy     = errors.New("too many blobs are being fetched")
)

const (
	// maxTurns bounds the connections and temp files of fetches and probes.
	maxTurns = 256
	// maxFlights also counts those that wait for a turn.
	maxFlights = 4096
	// maxViaLength is dozens of caches in a row, which only a loop would be.
	maxViaLength = 1024
)

// Redirect is the error for a blob that a source has, but that is too large to
// pass through here or has no disk to pass through.
type Redirect struct {
	// URL is where the client can ask for the blob. It holds no credentials.
	URL string
}

func (r *Redirect) Error() string { return "the blob must be fetched from " + r.URL }

// Options configures a Fetcher.
type Options struct {
	// Servers are the operator's upstreams, in the order in which they are asked.
	Servers []*url.URL
	// MaxBytes is the largest blob to download, or 0 for no limit.
	MaxBytes int64
	Log      zerolog.Logger
}

// Request names a blob to get.
type Request struct {
	Hash cache.Hash
	// Extension is passed on to the sources, if it is plain letters and digits.
	Extension string
	// Via is the request's CDN-Loop header (RFC 8586): the caches that it has passed.
	Via string
}

// Fetcher fills a store from upstream servers. Its methods may be called concurrently.
type Fetcher struct {
	options Options
	store   *cache.Store
	client  *client
	turns   chan struct{}
	// name is how this process knows a request of its own that has come back.
	name string

	// mu guards flights, and keeps a flight from starting after Close.
	mu      sync.Mutex
	flights map[cache.Hash]*flight

	closing context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

// New returns a Fetcher, which must be closed before its store.
func New(store *cache.Store, options Options) *Fetcher {
	f := &Fetcher{
		options: options,
		store:   store,
		name:    "drupe-" + rand.Text(),
		client:  newClient(),
		turns:   make(chan struct{}, maxTurns),
		flights: map[cache.Hash]*flight{},
	}
	f.closing, f.stop = context.WithCancel(context.Background())
	return f
}

// Close cancels the fetches under way and waits for them.
func (f *Fetcher) Close() {
	f.mu.Lock()
	f.stop()
	f.mu.Unlock()
	f.running.Wait()
	f.client.close()
}

// Fetch returns a blob as soon as there are bytes that may be sent. The fetch
// goes on when ctx ends or the Stream is closed, and the blob is kept if it is
// right and there is room.
func (f *Fetcher) Fetch(ctx context.Context, request Request) (*Stream, error) {
	if f.loops(request) {
		return nil, ErrNotFound
	}
	flight, err := f.join(request)
	if err != nil {
		return nil, err
	}
	defer flight.release()
	return flight.await(ctx)
}

// Probe asks the sources for a blob's size and type, and downloads nothing.
// The size is -1 if the source does not give it.
func (f *Fetcher) Probe(ctx context.Context, request Request) (cache.Info, error) {
	if f.loops(request) {
		return cache.Info{}, ErrNotFound
	}
	if err := f.takeTurn(ctx); err != nil {
		return cache.Info{}, err
	}
	defer f.endTurn()
	for _, source := range f.sources(request) {
		info, err := f.client.probe(ctx, source)
		if err == nil {
			info.Hash = request.Hash
			return info, nil
		}
		f.logFailure(source, err)
	}
	return cache.Info{}, ErrNotFound
}

func (f *Fetcher) loops(request Request) bool {
	return len(request.Via) > maxViaLength || strings.Contains(request.Via, f.name)
}

func (f *Fetcher) takeTurn(ctx context.Context) error {
	select {
	case f.turns <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (f *Fetcher) endTurn() { <-f.turns }

func (f *Fetcher) join(request Request) (*flight, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.closing.Err(); err != nil {
		return nil, err
	}
	fl := f.flights[request.Hash]
	if fl == nil {
		if len(f.flights) >= maxFlights {
			return nil, ErrBusy
		}
		fl = newFlight()
		f.flights[request.Hash] = fl
		f.running.Go(func() { f.fly(fl, request) })
	}
	fl.hold()
	return fl, nil
}

// land ends a flight. It leaves the table first, so that a request made after
// an answer never gets that same answer.
func (f *Fetcher) land(fl *flight, h cache.Hash, err error) {
	f.mu.Lock()
	delete(f.flights, h)
	f.mu.Unlock()
	fl.finish(err)
}

func (f *Fetcher) logFailure(from source, err error) {
	level := zerolog.WarnLevel
	if errors.Is(err, errAbsent) || errors.Is(err, context.Canceled) {
		level = zerolog.DebugLevel
	}
	f.options.Log.WithLevel(level).Str("source", from.public()).Err(err).Msg("an upstream did not give a blob")
}
