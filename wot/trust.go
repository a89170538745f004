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
	// reported is the graph that the log last described.
	reported GraphStatus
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
	if err := t.swapIn(ctx, crawled); err != nil {
		return err
	}
	t.circle = t.graph.Load().circle
	t.report("serving the stored web of trust while the relays are asked")
	return nil
}

// swapIn puts a whole new graph in use. The caller holds the mutex.
func (t *trust) swapIn(ctx context.Context, crawled time.Time) error {
	next := *t.graph.Load()
	if t.outdated.Swap(false) {
		built, strays, err := buildGraph(ctx, t.store, t.options)
		if err != nil {
			t.outdated.Store(true)
			return err
		}
		next, t.strays = *built, strays
	}
	next.Crawled = crawled
	t.graph.Store(&next)
	return nil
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
	return t.swapIn(ctx, time.Time{})
}

// notePass follows each pass of a crawler, and reports whether a root's follow list is known.
func (t *trust) notePass(ctx context.Context, c *crawler, failure error) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	c.progress = progress{failure: failure, busy: failure == nil && len(c.wake) > 0}
	if err := t.publish(ctx, failure == nil); err != nil && ctx.Err() == nil {
		t.options.Log.Error().Err(err).Msg("cannot update the web of trust")
	}
	return t.circle.hasFollowList
}

// survey says whether the crawlers are at rest, and whether what they have found can pass for the whole.
func (t *trust) survey() (atRest, sufficient bool) {
	var busy, failed int
	for _, c := range t.crawlers {
		if c.busy {
			busy++
		} else if c.failure != nil {
			failed++
		}
	}
	// That the roots follow no one is believed only if every relay says so.
	return busy == 0, failed == 0 || failed+busy < len(t.crawlers) && t.circle.hasFollowList
}

// publish swaps in what is stored, after a failure too: an unfollow may have come before it.
func (t *trust) publish(ctx context.Context, succeeded bool) error {
	atRest, sufficient := t.survey()
	if !succeeded && !atRest {
		return nil // another crawler is midway, and will publish
	}
	crawled := t.graph.Load().Crawled
	finished := sufficient && (crawled.IsZero() && atRest || !crawled.IsZero() && succeeded)
	if finished {
		crawled = t.options.Now()
	}
	if err := t.swapIn(ctx, crawled); err != nil {
		return err
	}
	if t.report("the web of trust is updated"); !finished {
		return nil
	}
	_, err := forAll(ctx, t.strays, t.store.DeleteEvent)
	if t.strays = nil; err != nil {
		return err
	}
	return t.store.noteCrawled(t.rootsDigest(), crawled)
}

// report logs a graph that differs from the last in more than its age.
func (t *trust) report(message string) {
	g, last := t.graph.Load(), t.reported
	complete := !g.Crawled.IsZero()
	if complete && !last.Crawled.IsZero() {
		last.Crawled = g.Crawled
	}
	if t.reported = g.GraphStatus; last == g.GraphStatus {
		return
	}
	event := t.options.Log.Info().Int("trusted", g.Trusted()).Int("listed", g.Listed).Int("followed", g.Followed).
		Int("followed_by_follows", g.FollowedByFollows).Int("muted", g.Muted).Bool("complete", complete)
	if complete {
		event = event.Stringer("age", t.options.Now().Sub(g.Crawled).Round(time.Second))
	}
	event.Msg(message)
	if complete && !g.hasFollowList {
		t.options.Log.Warn().Msg("the relays have no follow list of any listed key, so only those keys are trusted; name a relay that has one in NOSTR_RELAYS")
	}
}
