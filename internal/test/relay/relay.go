// Package relay runs loopback Nostr relays for tests: a real khatru, and scripted ones that misbehave.
package relay

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fiatjaf/eventstore/slicestore"
	"github.com/fiatjaf/khatru"
	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Server is a running relay. It records each connection and query.
type Server struct {
	URL string
	t   testing.TB

	mu      sync.Mutex // guards all below
	store   slicestore.SliceStore
	down    bool
	conns   []net.Conn
	filters nostr.Filters
}

// start runs a relay with the events in its store, and the handler that handlerFor returns.
func start(t testing.TB, events []nostr.Event, handlerFor func(*Server) http.Handler) *Server {
	s := &Server{t: t, store: slicestore.SliceStore{MaxLimit: 1 << 20}}
	testkit.Must(t, s.store.Init())
	s.Add(events...)
	web := httptest.NewUnstartedServer(nil)
	s.URL = "ws://" + web.Listener.Addr().String()
	web.Config.Handler = handlerFor(s)
	web.Config.ConnState = func(conn net.Conn, state http.ConnState) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if state == http.StateNew {
			if s.conns = append(s.conns, conn); s.down {
				_ = conn.Close()
			}
		}
	}
	web.Start()
	t.Cleanup(func() {
		s.SetDown(true)
		web.Close()
	})
	return s
}

// Start runs a khatru relay with the events until the test ends. adjust, if it is not nil, may
// change the relay before it starts.
func Start(t testing.TB, adjust func(*khatru.Relay), events ...nostr.Event) *Server {
	return start(t, events, func(s *Server) http.Handler {
		relay := khatru.NewRelay()
		relay.ServiceURL = strings.Replace(s.URL, "ws", "http", 1)
		relay.Log.SetOutput(io.Discard)
		relay.QueryEvents = append(relay.QueryEvents, func(_ context.Context, filter nostr.Filter) (chan *nostr.Event, error) {
			found := s.query(filter)
			events := make(chan *nostr.Event, len(found))
			for i := range found {
				events <- &found[i]
			}
			close(events)
			return events, nil
		})
		if adjust != nil {
			adjust(relay)
		}
		return relay
	})
}

// query records a filter, and returns the stored events that match it.
func (s *Server) query(filter nostr.Filter) (found []nostr.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.filters = append(s.filters, filter)
	events, _ := s.store.QueryEvents(context.Background(), filter)
	for event := range events {
		found = append(found, *event)
	}
	return found
}

// Add stores events. It keeps the older events that they replace, as some relays do.
func (s *Server) Add(events ...nostr.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, event := range events {
		testkit.Must(s.t, s.store.SaveEvent(context.Background(), &event))
	}
}

// Forget empties the relay.
func (s *Server) Forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	testkit.Must(s.t, s.store.Init())
}

// SetDown with true closes every connection, and each new one, until it is called with false.
func (s *Server) SetDown(down bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down = down; down {
		for _, conn := range s.conns {
			_ = conn.Close()
		}
	}
}

// Connections returns how many connections the relay has accepted so far.
func (s *Server) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

// Filters returns the filters that the relay has looked up so far, in order.
func (s *Server) Filters() nostr.Filters {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.filters)
}

// list returns a signed event with one tag for each value.
func list(author testkit.Key, kind int, at time.Time, tag string, values []string) nostr.Event {
	event := nostr.Event{Kind: kind, CreatedAt: nostr.Timestamp(at.Unix())}
	for _, value := range values {
		event.Tags = append(event.Tags, nostr.Tag{tag, value})
	}
	return author.Sign(event)
}

func hexOf(keys []testkit.Key) (texts []string) {
	for _, key := range keys {
		texts = append(texts, key.Hex())
	}
	return texts
}

// Follows returns a signed follow list.
func Follows(author testkit.Key, at time.Time, keys ...testkit.Key) nostr.Event {
	return FollowsHex(author, at, hexOf(keys)...)
}

// FollowsHex is like Follows, but takes the keys as text, which may be malformed.
func FollowsHex(author testkit.Key, at time.Time, keys ...string) nostr.Event {
	return list(author, nostr.KindFollowList, at, "p", keys)
}

// Mutes returns a signed mute list.
func Mutes(author testkit.Key, at time.Time, keys ...testkit.Key) nostr.Event {
	return list(author, nostr.KindMuteList, at, "p", hexOf(keys))
}

// Servers returns a signed list of Blossom servers.
func Servers(author testkit.Key, at time.Time, urls ...string) nostr.Event {
	return list(author, nostr.KindUserServerList, at, "server", urls)
}
