// Package wot keeps what Drupe learns from Nostr relays: the web of trust, and the
// lists of servers on which authors keep their blobs.
//
// Relays only ever add to the stored events, or replace one with a newer one by
// its author, and every answer is worked out from those events. So no relay can
// take anything away by failing, by lying, or by knowing less than another.
//
// Begin with Network. For the web of trust, a crawler for each relay (crawler.go)
// saves lists in the eventFile (eventfile.go), and the graphBuilder (builder.go)
// turns them into an immutable graph (graph.go). Server lists are cached by
// serverLists (lists.go), with a lookUpWorker for each relay (lookupworker.go).
// Both talk to a relay through a session (session.go), which runs one query at a
// time (query.go) on a socket (socket.go).
package wot

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// Options configures a Network.
type Options struct {
	// Path is the file of stored events, which is made if it is missing.
	Path   string
	Relays []*url.URL

	// Roots are the keys that the operator listed, from which trust spreads. Without any,
	// no graph is crawled.
	Roots [][32]byte
	// MinFollowers is how many of the roots' follows must follow a key for it to be
	// trusted, if no root follows or mutes the key. 0 means 1.
	MinFollowers int
	// Refresh is the time between crawls. It defaults to 4 hours.
	Refresh time.Duration

	// ServerListTTL is how long an author's list is used before relays are asked again. 0 is no limit.
	ServerListTTL time.Duration

	// Now is the clock for checking events' dates and for the cache of server lists. It
	// defaults to time.Now.
	Now func() time.Time
	Log zerolog.Logger

	// timing and maxLists are fields so that tests can lower them.
	timing   timing
	maxLists int
}

// timing holds the timeouts and delays for talking to relays.
type timing struct {
	// timeout is how long a relay may take to connect, and to send its next useful event.
	timeout time.Duration
	// noEOSETimeout replaces timeout for a relay that has sent events but never an EOSE,
	// so that only silence shows that it has finished.
	noEOSETimeout time.Duration
	// grace is how long to wait for a newer event once there is one for each list that was
	// asked for.
	grace time.Duration
	// queryBackOff is the base delay between attempts at one query, and relayBackOff
	// before a relay that has failed is tried again. Both double.
	queryBackOff, relayBackOff time.Duration
	// holdBack is the longest that a graph that may be missing much is held back: in the
	// middle of a refresh, or after a first crawl that found no lists.
	holdBack time.Duration
	// A client waits at most lookUp for a server list, but only afterAbsent once a relay
	// has said that it has none, and only withStale if an expired list is cached.
	lookUp, afterAbsent, withStale time.Duration
}

// Network answers questions about trust and server lists from the events that relays have
// sent. Its methods may be called concurrently.
type Network struct {
	options Options
	events  *eventFile
	relays  []*relayClient
	builder *graphBuilder
	lists   *serverLists

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open opens the file of events, and returns once the stored events are in use. It starts
// crawling if there are roots. Otherwise no relay is dialled until a server list is asked
// for.
func Open(options Options) (*Network, error) {
	if options.Now == nil {
		options.Now = time.Now
	}
	options.MinFollowers = max(options.MinFollowers, 1)
	options.Refresh = cmp.Or(options.Refresh, 4*time.Hour)
	options.maxLists = cmp.Or(options.maxLists, maxLists)
	options.timing = cmp.Or(options.timing, timing{
		timeout: 10 * time.Second, noEOSETimeout: 2 * time.Second, grace: 200 * time.Millisecond,
		queryBackOff: 500 * time.Millisecond, relayBackOff: 2 * time.Second, holdBack: time.Minute,
		lookUp: 5 * time.Second, afterAbsent: 1500 * time.Millisecond, withStale: time.Second,
	})
	n := &Network{options: options}
	for _, address := range options.Relays {
		n.relays = append(n.relays, newRelayClient(address, &n.options))
	}
	n.events = &eventFile{path: options.Path, log: options.Log}
	if err := n.events.Init(); err != nil {
		return nil, fmt.Errorf("%s: %w", options.Path, err)
	}
	var ctx context.Context
	ctx, n.stop = context.WithCancel(context.Background())
	n.builder, n.lists = newGraphBuilder(&n.options, n.events, n.relays), newServerLists(&n.options, n.events, n.relays)
	if err := cmp.Or(n.builder.load(ctx), n.lists.load(ctx)); err != nil {
		n.Close()
		return nil, fmt.Errorf("%s: %w", options.Path, err)
	}
	for _, c := range n.builder.crawlers {
		n.running.Go(func() { c.loop(ctx) })
	}
	for _, w := range n.lists.workers {
		n.running.Go(func() { w.loop(ctx) })
	}
	return n, nil
}

// Close disconnects from the relays, waits for the work under way to stop, and closes the
// file of events.
func (n *Network) Close() {
	n.stop()
	n.running.Wait()
	n.events.Close()
}

// Standing says whether a key is trusted and why. With no roots, every key stays Pending.
// It takes no lock, and allocates nothing.
func (n *Network) Standing(key [32]byte) Standing { return n.builder.graph.Load().standing(key) }

// Servers returns the first maxServers servers in an author's list (BUD-03), or none if it
// cannot find out. It may wait some seconds for the relays, unless their answer is cached
// and fresh. The strings are whatever the author wrote, so they need not be URLs. The
// caller must not change the slice.
func (n *Network) Servers(ctx context.Context, author [32]byte) []string {
	return n.lists.serversOf(ctx, author)
}

// Status is a Network's state, for people to look at.
type Status struct {
	// Graph is nil if there are no roots.
	Graph       *GraphStatus
	ServerLists int
	Relays      []RelayStatus
}

// Status returns the state now.
func (n *Network) Status() Status {
	status := Status{ServerLists: n.lists.known.EstimatedSize()}
	if len(n.options.Roots) > 0 {
		status.Graph = new(n.builder.graph.Load().GraphStatus)
	}
	for _, r := range n.relays {
		status.Relays = append(status.Relays, r.status())
	}
	return status
}

// signal wakes the goroutine that receives from wake, without blocking. The channel must
// have a buffer of one.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
