package wot

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fiatjaf/eventstore"
	"github.com/maypok86/otter/v2"
	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	// maxLists bounds the cached server lists. The authors known to have no list have a
	// separate bound of the same size.
	maxLists = 10000
	// maxLookUps bounds the authors that one relay is being asked about.
	maxLookUps = 2048
	// A list keeps only its first maxServers servers, and none that is longer than
	// maxServerLength.
	maxServers      = 16
	maxServerLength = 256

	// absenceTTL is how long it is cached that the relays have no list for an author, or
	// no newer one.
	absenceTTL = time.Minute
	forever    = 100 * 365 * 24 * time.Hour
)

// serverList is an author's cached list of Blossom servers. After freshUntil the relays
// are asked again, and the list serves only if they bring no newer one.
type serverList struct {
	version
	servers    []string
	freshUntil time.Time
}

// parseServerList returns the distinct servers in an event's "server" tags, within
// maxServers and maxServerLength. It leaves freshUntil zero.
func parseServerList(event *nostr.Event) serverList {
	list := serverList{version: versionOf(event)}
	for _, server := range signed.Values(event.Tags, "server") {
		server = strings.TrimSpace(server)
		if len(list.servers) < maxServers && server != "" && len(server) <= maxServerLength && !slices.Contains(list.servers, server) {
			list.servers = append(list.servers, server)
		}
	}
	return list
}

// serverLists caches authors' server lists, and looks them up on the relays at a miss.
// Concurrent look-ups of one author are coalesced.
type serverLists struct {
	options *Options
	store   eventstore.Store
	workers []*lookUpWorker

	known *otter.Cache[key, serverList]
	// absent holds, for each author with no list, the time until which that is believed.
	// It is separate from known, so that made-up authors evict no real list.
	absent *otter.Cache[key, time.Time]

	// mu guards the fields below, each lookUp, the workers' queues, and changes to the two
	// caches.
	mu      sync.Mutex
	lookUps map[key]*lookUp
	// unswept counts the lists stored since the last sweep.
	unswept int
}

// lookUp is the in-flight search for one author's list. It lasts until every relay has
// answered or failed, though its clients may stop waiting sooner.
type lookUp struct {
	// ready is closed, by release, when the clients should stop waiting: at the deadline,
	// or once every relay is done.
	ready    chan struct{}
	release  func()
	timer    *time.Timer
	deadline time.Time

	pendingRelays int
	// anyAnswered is set once a relay has finished without failing, with a list or with none.
	anyAnswered bool
}

// shortenWait moves the clients' deadline to wait from now, if that is earlier.
// serverLists.mu must be held.
func (l *lookUp) shortenWait(wait time.Duration) {
	if deadline := time.Now().Add(wait); deadline.Before(l.deadline) {
		l.deadline = deadline
		l.timer.Reset(wait)
	}
}

// newCache returns a cache by author of at most size entries.
func newCache[V any](size int) *otter.Cache[key, V] {
	return otter.Must(&otter.Options[key, V]{
		MaximumSize: size,
		Executor:    func(upkeep func()) { upkeep() }, // so that it starts no goroutine
	})
}

func newServerLists(options *Options, store eventstore.Store, relays []*relayClient) *serverLists {
	s := &serverLists{
		options: options, store: store, lookUps: map[key]*lookUp{},
		known: newCache[serverList](options.maxLists), absent: newCache[time.Time](options.maxLists),
	}
	for _, r := range relays {
		s.workers = append(s.workers, &lookUpWorker{lists: s, session: session{relay: r, interactive: true}, wake: make(chan struct{}, 1)})
	}
	return s
}

// load fills the cache with the stored lists, as already stale. They serve if the relays
// fail, and keep older versions out.
func (s *serverLists) load(ctx context.Context) error {
	return eachStored(ctx, s.store, nostr.Filter{Kinds: []int{kindServers}}, func(ref listRef, event *nostr.Event) {
		s.known.Set(ref.author, parseServerList(event))
		s.unswept++
	})
}

// serversOf returns an author's servers from the cache, after waiting for a look-up if the
// entry is missing or stale. It returns the stale servers if the look-up brings nothing,
// and nil if ctx ends first.
func (s *serverLists) serversOf(ctx context.Context, author key) []string {
	if servers, fresh := s.cached(author); fresh {
		return servers
	}
	if l := s.join(author); l != nil {
		select {
		case <-l.ready:
		case <-ctx.Done():
			return nil
		}
	}
	servers, _ := s.cached(author)
	return servers
}

// cached returns an author's cached servers, even stale ones. fresh is true if the list,
// or the fact that there is none, has not expired.
func (s *serverLists) cached(author key) (servers []string, fresh bool) {
	list, ok := s.known.GetIfPresent(author)
	if !ok {
		list.freshUntil, _ = s.absent.GetIfPresent(author)
	}
	return list.servers, s.options.Now().Before(list.freshUntil)
}

// join returns the look-up in flight for an author, and starts one if there is none. It
// returns nil if there is nothing to wait for: the cache has become fresh, or every relay
// is backing off or has a full queue.
func (s *serverLists) join(author key) *lookUp {
	s.mu.Lock()
	defer s.mu.Unlock()
	stale, fresh := s.cached(author) // since a look-up may have ended meanwhile
	if l := s.lookUps[author]; l != nil || fresh {
		return l
	}
	l := &lookUp{ready: make(chan struct{})}
	for _, w := range s.workers {
		if !w.backingOff && len(w.queue)+w.inflight < maxLookUps {
			w.queue = append(w.queue, author)
			signal(w.wake)
			l.pendingRelays++
		}
	}
	if l.pendingRelays == 0 {
		return nil
	}
	wait := s.options.timing.lookUp
	if len(stale) > 0 {
		wait = s.options.timing.withStale
	}
	l.release = sync.OnceFunc(func() { close(l.ready) })
	l.timer, l.deadline = time.AfterFunc(wait, l.release), time.Now().Add(wait)
	s.lookUps[author] = l
	return l
}

// recordList caches a list from a relay as fresh, unless a newer one is cached, and
// shortens the wait of its clients to timing.grace. It reports whether the list is a new
// version, which is worth storing.
func (s *serverLists) recordList(author key, event *nostr.Event) bool {
	list, ttl := parseServerList(event), s.options.ServerListTTL
	if ttl == 0 {
		ttl = forever
	}
	list.freshUntil = s.options.Now().Add(ttl)
	s.mu.Lock()
	defer s.mu.Unlock()
	held, ok := s.known.GetIfPresent(author)
	if ok && held.replaces(list.version) {
		return false
	}
	s.known.Set(author, list)
	if l := s.lookUps[author]; l != nil {
		l.shortenWait(s.options.timing.grace)
	}
	return held.version != list.version
}

// recordRelayDone records that one relay has finished with an author's look-up; answered
// is false if the relay failed. After the last relay it ends the look-up and, if some
// relay answered and none had a current list, caches that for absenceTTL.
func (s *serverLists) recordRelayDone(author key, answered bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.lookUps[author]
	if l.pendingRelays--; answered {
		l.anyAnswered = true
		l.shortenWait(s.options.timing.afterAbsent)
	}
	if l.pendingRelays > 0 {
		return
	}
	// A failure is never taken for absence.
	if _, fresh := s.cached(author); l.anyAnswered && !fresh {
		until := s.options.Now().Add(absenceTTL)
		if list, ok := s.known.GetIfPresent(author); ok {
			list.freshUntil = until
			s.known.Set(author, list)
		} else {
			s.absent.Set(author, until)
		}
	}
	delete(s.lookUps, author)
	l.timer.Stop()
	l.release()
}

// save stores lists for the next start, and sweeps the store once a tenth of maxLists have
// been added. A failure is only logged, since the lists are in the cache.
func (s *serverLists) save(ctx context.Context, lists []*nostr.Event) {
	if len(lists) == 0 {
		return
	}
	_, err := applyAll(ctx, lists, s.store.SaveEvent)
	s.mu.Lock()
	s.unswept += len(lists)
	due := s.unswept > s.options.maxLists/10
	if due {
		s.unswept = 0
	}
	s.mu.Unlock()
	if err == nil && due {
		err = s.sweep(ctx)
	}
	if err != nil && ctx.Err() == nil {
		s.options.Log.Warn().Err(err).Msg("cannot store authors' server lists")
	}
}

// sweep deletes the stored lists that the cache has dropped.
func (s *serverLists) sweep(ctx context.Context) error {
	var dropped []*nostr.Event
	err := eachStored(ctx, s.store, nostr.Filter{Kinds: []int{kindServers}}, func(ref listRef, event *nostr.Event) {
		if _, held := s.known.GetEntryQuietly(ref.author); !held {
			dropped = append(dropped, stubOf(event))
		}
	})
	if err == nil {
		_, err = applyAll(ctx, dropped, s.store.DeleteEvent)
	}
	return err
}
