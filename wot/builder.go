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
	crawled(roots []byte) (time.Time, error)
	noteCrawled(roots []byte, at time.Time) error
}

// trust turns what the crawlers store into graphs. Each relay has a crawler of its
// own, so that none waits for another.
type trust struct {
	options  *Options
	store    crawlStore
	crawlers []*crawler
	graph    atomic.Pointer[graph]
	// outdated is set when the store has events that the graph was not built from.
	outdated atomic.Bool

	// mu guards what is below, each crawler's progress, and the replacement of the graph.
	mu sync.Mutex
	// circle may be ahead of the graph's. It says whose lists the crawlers ask for.
	circle circle
	strays []*nostr.Event
	// unpublished is when a pass succeeded that the graph's age does not yet show, or zero.
	unpublished time.Time
	warned      bool
}

func newTrust(options *Options, store crawlStore, relays []*peer) *trust {
	t := &trust{options: options, store: store}
	t.graph.Store(&graph{GraphStatus: GraphStatus{MinFollowers: options.MinFollowers}})
	if len(options.Roots) > 0 {
		for _, r := range relays {
			t.crawlers = append(t.crawlers, &crawler{trust: t, relay: r, wake: make(chan struct{}, 1), progress: progress{busy: true}})
		}
	}
	return t
}

// rootsDigest tells a crawl from other roots, which says nothing of the keys around these.
func (t *trust) rootsDigest() []byte {
	digest := sha256.New()
	for _, root := range slices.SortedFunc(slices.Values(t.options.Roots), func(a, b key) int { return bytes.Compare(a[:], b[:]) }) {
		digest.Write(root[:])
	}
	return digest.Sum(nil)
}

func (t *trust) load(ctx context.Context) error {
	if len(t.options.Roots) == 0 {
		return nil
	}
	crawled, err := t.store.crawled(t.rootsDigest())
	if err != nil {
		return err
	}
	t.outdated.Store(true)
	g, err := t.latest(ctx)
	if err != nil {
		return err
	}
	g.Crawled, t.circle = crawled, g.circle
	t.swapIn(g, "starting from this web of trust, and asking the relays")
	return nil
}

// latest returns a graph of all that is stored, which is not in use yet. The caller holds the mutex.
func (t *trust) latest(ctx context.Context) (*graph, error) {
	current := *t.graph.Load()
	if !t.outdated.Swap(false) {
		return &current, nil
	}
	g, strays, err := buildGraph(ctx, t.store, t.options)
	if err != nil {
		t.outdated.Store(true)
		return nil, err
	}
	g.Crawled, t.strays = current.Crawled, strays
	return g, nil
}

// noteAlive makes a relay that had failed worth waiting for again.
func (t *trust) noteAlive(c *crawler) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c.progress = progress{busy: true}
}

// noteRoots follows a crawler's query for the roots' lists.
func (t *trust) noteRoots(ctx context.Context) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, err := readCircle(ctx, t.store, t.options.Roots)
	if err != nil {
		return err
	}
	changed := !maps.Equal(now.near, t.circle.near)
	if t.circle = now; !changed {
		return nil
	}
	for _, c := range t.crawlers {
		signal(c.wake)
		c.busy = c.busy || c.failure == nil
	}
	if !t.graph.Load().Crawled.IsZero() {
		return nil // a refresh is swapped in at its end
	}
	return t.publish(ctx)
}

// notePass follows each pass of a crawler, and reports whether a root's follow list is known.
func (t *trust) notePass(ctx context.Context, c *crawler, whole bool, failure error) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	c.progress = progress{failure: failure, whole: whole, busy: failure == nil && len(c.wake) > 0}
	if failure == nil && t.unpublished.IsZero() {
		t.unpublished = time.Now()
	}
	// After a failure too, since an unfollow may have come before it.
	if err := t.publish(ctx); err != nil && ctx.Err() == nil {
		t.options.Log.Error().Err(err).Msg("cannot update the web of trust")
	}
	return t.circle.hasFollowList
}

func (t *trust) atRest() bool {
	return !slices.ContainsFunc(t.crawlers, func(c *crawler) bool { return c.busy })
}

// publish swaps in what is stored, unless that would show half of a refresh.
func (t *trust) publish(ctx context.Context) error {
	current, succeeded := t.graph.Load(), !t.unpublished.IsZero()
	first, overdue := current.Crawled.IsZero(), succeeded && time.Since(t.unpublished) >= t.options.timing.doubt
	// A key may be about to get from a new follow the trust that it had from an old one.
	isHalfway := func(c circle) bool {
		return !first && !overdue && !t.atRest() && slices.ContainsFunc(c.followed(), func(k key) bool { return current.near[k] != Followed })
	}
	if isHalfway(t.circle) {
		return nil
	}
	g, err := t.latest(ctx)
	if err != nil {
		return err
	}
	// Another crawler may have stored a root's list, and not yet have noted it.
	if isHalfway(g.circle) {
		t.outdated.Store(true)
		return nil
	}
	if succeeded && t.atRest() && !g.hasFollowList && !t.warned {
		t.warned = true
		t.options.Log.Warn().Msg("no relay has given a follow list of any listed key; check ALLOWED_NPUBS, and name a relay that has one in NOSTR_RELAYS")
	}
	// That there are no lists is believed at once only if every relay says so.
	believable := g.FollowLists > 0 || overdue || !slices.ContainsFunc(t.crawlers, func(c *crawler) bool { return !c.whole })
	finished := succeeded && (!first || t.atRest() && believable)
	if finished {
		g.Crawled, t.unpublished = t.options.Now(), time.Time{}
	}
	if t.swapIn(g, "the web of trust is updated"); !finished {
		return nil
	}
	_, err = forAll(ctx, t.strays, t.store.DeleteEvent)
	if t.strays = nil; err != nil {
		return err
	}
	return t.store.noteCrawled(t.rootsDigest(), g.Crawled)
}

// swapIn puts a whole graph in use, and logs it if it differs from the last in more than its age.
func (t *trust) swapIn(g *graph, message string) {
	last, complete := t.graph.Swap(g).GraphStatus, !g.Crawled.IsZero()
	if complete && !last.Crawled.IsZero() {
		last.Crawled = g.Crawled
	}
	if last == g.GraphStatus {
		return
	}
	event := t.options.Log.Info().Int("trusted", g.Trusted()).Int("listed", g.Listed).Int("followed", g.Followed).
		Int("followed_by_follows", g.FollowedByFollows).Int("muted", g.Muted).Bool("complete", complete)
	if complete {
		event = event.Stringer("age", t.options.Now().Sub(g.Crawled).Round(time.Second))
	}
	event.Msg(message)
}
