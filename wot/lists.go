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
	// maxLists bounds the authors whose list is held and, apart from those, the ones known to have none.
	maxLists = 10000
	// maxLookUps bounds the authors that one relay is being asked about.
	maxLookUps = 2048
	// A list keeps its first maxServers, of at most maxServerLength.
	maxServers      = 16
	maxServerLength = 256

	// absenceLife is how long relays are believed that they have no list, or no newer one.
	absenceTTL = time.Minute
	forever    = 100 * 365 * 24 * time.Hour
)

type serverList struct {
	version
	servers    []string
	freshUntil time.Time
}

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

// serverLists is a cache before the relays, which every client's look-ups share.
type serverLists struct {
	options *Options
	store   eventstore.Store
	workers []*lookUpWorker

	known *otter.Cache[key, serverList]
	// absent is apart from known, so that made-up authors push out no real list.
	absent *otter.Cache[key, time.Time]

	// mu guards what is below, each look-up, the askers' queues, and changes to the two caches.
	mu      sync.Mutex
	lookUps map[key]*lookUp
	// unswept counts the lists stored since the store was last held to the cache's bound.
	unswept int
}

// lookUp lasts until every relay has answered or failed. Its clients leave sooner.
type lookUp struct {
	// ready is closed when there is no point in waiting longer.
	ready    chan struct{}
	release  func()
	timer    *time.Timer
	deadline time.Time

	pendingRelays int
	anyAnswered   bool
}

// hurry has the clients wait no longer than this from now.
func (l *lookUp) shortenWait(wait time.Duration) {
	if deadline := time.Now().Add(wait); deadline.Before(l.deadline) {
		l.deadline = deadline
		l.timer.Reset(wait)
	}
}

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

// load takes the stored lists as stale: they serve if the relays fail, and keep older ones out.
func (s *serverLists) load(ctx context.Context) error {
	return eachStored(ctx, s.store, nostr.Filter{Kinds: []int{kindServers}}, func(ref listRef, event *nostr.Event) {
		s.known.Set(ref.author, parseServerList(event))
		s.unswept++
	})
}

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

func (s *serverLists) cached(author key) (servers []string, fresh bool) {
	list, ok := s.known.GetIfPresent(author)
	if !ok {
		list.freshUntil, _ = s.absent.GetIfPresent(author)
	}
	return list.servers, s.options.Now().Before(list.freshUntil)
}

// join returns nil if there is nothing to wait for.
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

// noteList takes a relay's list unless a newer one is held, and reports whether it is news.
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

// noteDone says that one relay has no more to say about an author.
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

// keep stores lists for the next start. A failure costs only that.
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
