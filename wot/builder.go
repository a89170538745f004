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

// crawlStore also remembers that a crawl has finished, which no event says.
type crawlStore interface {
	eventstore.Store
	lastCrawl(roots []byte) (time.Time, error)
	saveLastCrawl(roots []byte, at time.Time) error
}

// trust turns what the crawlers store into graphs. Each relay has a crawler of its
// own, so that none waits for another.
type graphBuilder struct {
	options  *Options
	store    crawlStore
	crawlers []*crawler
	graph    atomic.Pointer[graph]
	// outdated is set when the store has events that the graph was not built from.
	outdated atomic.Bool

	// mu guards what is below, each crawler's progress, and the replacement of the graph.
	mu sync.Mutex
	// circle may be ahead of the graph's. It says whose lists the crawlers ask for.
	firstHop firstHop
	orphans  []*nostr.Event
	// unpublished is when a pass succeeded that the graph's age does not yet show, or zero.
	unpublishedSince time.Time
	warned           bool
}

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

// rootsDigest tells a crawl from other roots, which says nothing of the keys around these.
func (b *graphBuilder) rootsDigest() []byte {
	digest := sha256.New()
	for _, root := range slices.SortedFunc(slices.Values(b.options.Roots), func(x, y key) int { return bytes.Compare(x[:], y[:]) }) {
		digest.Write(root[:])
	}
	return digest.Sum(nil)
}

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

// latest returns a graph of all that is stored, which is not in use yet. The caller holds the mutex.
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

// noteAlive makes a relay that had failed worth waiting for again.
func (b *graphBuilder) markBusy(c *crawler) {
	b.mu.Lock()
	defer b.mu.Unlock()
	c.crawlState = crawlState{busy: true}
}

// noteRoots follows a crawler's query for the roots' lists.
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

// notePass follows each pass of a crawler, and reports whether a root's follow list is known.
func (b *graphBuilder) finishRun(ctx context.Context, c *crawler, complete bool, failure error) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	c.crawlState = crawlState{failure: failure, complete: complete, busy: failure == nil && len(c.wake) > 0}
	if failure == nil && b.unpublishedSince.IsZero() {
		b.unpublishedSince = time.Now()
	}
	// After a failure too, since an unfollow may have come before it.
	if err := b.publish(ctx); err != nil && ctx.Err() == nil {
		b.options.Log.Error().Err(err).Msg("cannot update the web of trust")
	}
	return b.firstHop.hasFollowList
}

func (b *graphBuilder) allIdle() bool {
	return !slices.ContainsFunc(b.crawlers, func(c *crawler) bool { return c.busy })
}

// publish swaps in what is stored, unless that would show half of a refresh.
func (b *graphBuilder) publish(ctx context.Context) error {
	current, succeeded := b.graph.Load(), !b.unpublishedSince.IsZero()
	first, overdue := current.Crawled.IsZero(), succeeded && time.Since(b.unpublishedSince) >= b.options.timing.holdBack
	// A key may be about to get from a new follow the trust that it had from an old one.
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
	// Another crawler may have stored a root's list, and not yet have noted it.
	if isMidRefresh(g.firstHop) {
		b.outdated.Store(true)
		return nil
	}
	if succeeded && b.allIdle() && !g.hasFollowList && !b.warned {
		b.warned = true
		b.options.Log.Warn().Msg("no relay has given a follow list of any listed key; check ALLOWED_NPUBS, and name a relay that has one in NOSTR_RELAYS")
	}
	// That there are no lists is believed at once only if every relay says so.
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

// swapIn puts a whole graph in use, and logs it if it differs from the last in more than its age.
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
