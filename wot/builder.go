package wot

import (
	"bytes"
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fiatjaf/eventstore"
	"github.com/nbd-wtf/go-nostr"
)

// crawlStore is an event store that also records when a crawl last finished, which no
// event says.
type crawlStore interface {
	eventstore.Store
	lastCrawl(roots []byte) (time.Time, error)
	saveLastCrawl(roots []byte, at time.Time) error
}

// graphBuilder builds the web of trust from the events that the crawlers store, and
// decides when a new graph goes into use. Each relay has a crawler of its own, so that
// none waits for another.
type graphBuilder struct {
	options  *Options
	store    crawlStore
	crawlers []*crawler
	graph    atomic.Pointer[graph]
	// outdated is set when the store has events that the graph was not built from.
	outdated atomic.Bool

	// mu guards the fields below, each crawler's crawlState, and the replacement of the
	// graph.
	mu sync.Mutex
	// firstHop says whose lists the crawlers ask for. It may be newer than the graph's.
	firstHop firstHop
	// orphans are stored lists that the last graph had no use for. They are deleted when a
	// crawl finishes.
	orphans []*nostr.Event
	// unpublishedSince is the time of the first successful run that the graph's Crawled
	// does not yet reflect, or zero.
	unpublishedSince time.Time
	// warned is set once the warning that no root has a follow list has been logged.
	warned bool
}

// newGraphBuilder returns a builder with an empty graph and, if there are roots, a crawler
// for each relay. It starts no goroutine.
func newGraphBuilder(options *Options, store crawlStore, relays []*relayClient) *graphBuilder {
	b := &graphBuilder{options: options, store: store}
	b.graph.Store(&graph{GraphStatus: GraphStatus{MinFollowers: options.MinFollowers}})
	if len(options.Roots) > 0 {
		for _, r := range relays {
			b.crawlers = append(b.crawlers, &crawler{builder: b, relay: r, wake: make(chan struct{}, 1), crawlState: crawlState{busy: true}})
		}
	}
	return b
}

// rootsDigest returns a hash of the roots, whatever their order. It is stored with the
// time of a crawl, since a crawl from other roots says nothing about the keys around
// these.
func (b *graphBuilder) rootsDigest() []byte {
	digest := sha256.New()
	for _, root := range slices.SortedFunc(slices.Values(b.options.Roots), func(x, y key) int { return bytes.Compare(x[:], y[:]) }) {
		digest.Write(root[:])
	}
	return digest.Sum(nil)
}

// load builds the first graph from the stored events and puts it in use. It runs before
// the crawlers start, and does nothing if there are no roots.
func (b *graphBuilder) load(ctx context.Context) error {
	if len(b.options.Roots) == 0 {
		return nil
	}
	crawled, err := b.store.lastCrawl(b.rootsDigest())
	if err != nil {
		return err
	}
	b.outdated.Store(true)
	g, err := b.latest(ctx)
	if err != nil {
		return err
	}
	g.Crawled, b.firstHop = crawled, g.firstHop
	b.swapIn(g, "starting from this web of trust, and asking the relays")
	return nil
}

// latest returns a graph of all the stored events, without putting it in use. If no event
// has changed, that is a copy of the current graph. b.mu must be held once the crawlers
// run.
func (b *graphBuilder) latest(ctx context.Context) (*graph, error) {
	current := *b.graph.Load()
	if !b.outdated.Swap(false) {
		return &current, nil
	}
	g, orphans, err := buildGraph(ctx, b.store, b.options)
	if err != nil {
		b.outdated.Store(true)
		return nil, err
	}
	g.Crawled, b.orphans = current.Crawled, orphans
	return g, nil
}

// markBusy marks a crawler as busy and clears its failure, so that the crawl waits again
// for a relay that had failed and is now sending events.
func (b *graphBuilder) markBusy(c *crawler) {
	b.mu.Lock()
	defer b.mu.Unlock()
	c.crawlState = crawlState{busy: true}
}

// reloadFirstHop rereads the roots' lists from the store, after a crawler has asked for
// them. If they have changed, it wakes every crawler and, during the first crawl,
// publishes the graph at once.
func (b *graphBuilder) reloadFirstHop(ctx context.Context) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	hop, err := readFirstHop(ctx, b.store, b.options.Roots)
	if err != nil {
		return err
	}
	changed := !maps.Equal(hop.reasons, b.firstHop.reasons)
	if b.firstHop = hop; !changed {
		return nil
	}
	for _, c := range b.crawlers {
		signal(c.wake)
		c.busy = c.busy || c.failure == nil
	}
	if !b.graph.Load().Crawled.IsZero() {
		return nil // a refresh is swapped in at its end
	}
	return b.publish(ctx)
}

// finishRun records the result of a crawler's run, and publishes the graph if it is ready.
// It reports whether any root's follow list is known.
func (b *graphBuilder) finishRun(ctx context.Context, c *crawler, complete bool, failure error) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	c.crawlState = crawlState{failure: failure, complete: complete, busy: failure == nil && len(c.wake) > 0}
	if failure == nil && b.unpublishedSince.IsZero() {
		b.unpublishedSince = time.Now()
	}
	// Publish after a failure too, since an unfollow may have come before it.
	if err := b.publish(ctx); err != nil && ctx.Err() == nil {
		b.options.Log.Error().Err(err).Msg("cannot update the web of trust")
	}
	return b.firstHop.hasFollowList
}

// allIdle reports whether no crawler is busy. b.mu must be held.
func (b *graphBuilder) allIdle() bool {
	return !slices.ContainsFunc(b.crawlers, func(c *crawler) bool { return c.busy })
}

// publish puts a graph of the stored events in use, unless a refresh has found new follows
// and crawlers are still fetching their lists. It no longer holds back once
// timing.holdBack has passed since a run succeeded. If the crawl has finished, publish
// also sets Crawled, stores that time and deletes the orphans. b.mu must be held.
func (b *graphBuilder) publish(ctx context.Context) error {
	current, succeeded := b.graph.Load(), !b.unpublishedSince.IsZero()
	first, overdue := current.Crawled.IsZero(), succeeded && time.Since(b.unpublishedSince) >= b.options.timing.holdBack
	// Until a new follow's list is fetched, a key could lose the trust that it had from an
	// old follow and is about to get from the new one.
	isMidRefresh := func(c firstHop) bool {
		return !first && !overdue && !b.allIdle() && slices.ContainsFunc(c.followed(), func(k key) bool { return current.reasons[k] != Followed })
	}
	if isMidRefresh(b.firstHop) {
		return nil
	}
	g, err := b.latest(ctx)
	if err != nil {
		return err
	}
	// Another crawler may have stored a root's list, and not yet have called reloadFirstHop.
	if isMidRefresh(g.firstHop) {
		b.outdated.Store(true)
		return nil
	}
	if succeeded && b.allIdle() && !g.hasFollowList && !b.warned {
		b.warned = true
		b.options.Log.Warn().Msg("no relay has given a follow list of any listed key; check ALLOWED_NPUBS, and name a relay that has one in NOSTR_RELAYS")
	}
	// A first crawl that found no followed key's list finishes only if every relay's run
	// was complete, or timing.holdBack has passed.
	believable := g.FollowLists > 0 || overdue || !slices.ContainsFunc(b.crawlers, func(c *crawler) bool { return !c.complete })
	finished := succeeded && (!first || b.allIdle() && believable)
	if finished {
		g.Crawled, b.unpublishedSince = b.options.Now(), time.Time{}
	}
	if b.swapIn(g, "the web of trust is updated"); !finished {
		return nil
	}
	_, err = applyAll(ctx, b.orphans, b.store.DeleteEvent)
	if b.orphans = nil; err != nil {
		return err
	}
	return b.store.saveLastCrawl(b.rootsDigest(), g.Crawled)
}

// swapIn makes g the graph in use. It logs message if g's counts differ from the last
// graph's, or g is the first with a finished crawl.
func (b *graphBuilder) swapIn(g *graph, message string) {
	last, complete := b.graph.Swap(g).GraphStatus, !g.Crawled.IsZero()
	if complete && !last.Crawled.IsZero() {
		last.Crawled = g.Crawled
	}
	if last == g.GraphStatus {
		return
	}
	event := b.options.Log.Info().Int("trusted", g.Trusted()).Int("listed", g.Listed).Int("followed", g.Followed).
		Int("followed_by_follows", g.FollowedByFollows).Int("muted", g.Muted).Bool("complete", complete)
	if complete {
		event = event.Stringer("age", b.options.Now().Sub(g.Crawled).Round(time.Second))
	}
	event.Msg(message)
}
