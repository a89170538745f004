package wot

import (
	"context"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/fiatjaf/eventstore"
	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/signed"
)

// Reason is why a key is trusted, or is not.
type Reason string

// The reasons. The first three give trust.
const (
	// Listed is a root.
	Listed Reason = "listed"
	// Followed is a key that a root follows.
	Followed Reason = "followed"
	// FollowedByFollows is a key that at least MinFollowers of the Followed keys follow.
	FollowedByFollows Reason = "followed_by_follows"
	// Muted is a key that a root publicly mutes, whoever follows it. A root is never Muted.
	Muted Reason = "muted"
	// TooFewFollowers is any other key.
	TooFewFollowers Reason = "too_few_followers"
	// Pending replaces TooFewFollowers until a crawl has finished.
	Pending Reason = "pending"
)

// Standing says whether a key is in the web of trust, and why.
type Standing struct {
	Reason Reason
	// Followers is how many of the roots' follows follow the key, and Needed how many would give it trust.
	Followers, Needed int
}

// Trusted reports whether the key is in the web of trust.
func (s Standing) Trusted() bool {
	return s.Reason == Listed || s.Reason == Followed || s.Reason == FollowedByFollows
}

// GraphStatus describes the web of trust that is in use.
type GraphStatus struct {
	// Listed, Followed, FollowedByFollows and Muted count keys by their Reason.
	Listed, Followed, FollowedByFollows, Muted int
	// FollowLists is how many of the followed keys have a list that is known.
	FollowLists  int
	MinFollowers int
	// Crawled is when a crawl last finished, or zero if none has.
	Crawled time.Time
}

// Trusted returns the number of trusted keys.
func (s GraphStatus) Trusted() int { return s.Listed + s.Followed + s.FollowedByFollows }

// firstHop is what the roots' own lists say: the keys that are listed, followed or muted.
type firstHop struct {
	// reasons maps each of those keys to Listed, Followed or Muted.
	reasons map[key]Reason
	// hasFollowList is set if any root's follow list is known.
	hasFollowList bool
}

// readFirstHop reads the roots' follow and mute lists from the store. A mute wins over a
// follow, and a root is always Listed.
func readFirstHop(ctx context.Context, store eventstore.Store, roots []key) (firstHop, error) {
	hop := firstHop{reasons: map[key]Reason{}}
	for _, filter := range filtersFor(refsOf(roots, kindFollows, kindMutes)) { // in this order, so that mutes win
		err := eachStored(ctx, store, filter, func(ref listRef, list *nostr.Event) {
			reason := Muted
			if ref.kind == kindFollows {
				reason, hop.hasFollowList = Followed, true
			}
			for named := range keysIn(list) {
				hop.reasons[named] = reason
			}
		})
		if err != nil {
			return hop, err
		}
	}
	for _, root := range roots {
		hop.reasons[root] = Listed
	}
	return hop, nil
}

// keysIn yields the keys in a list's "p" tags, and skips malformed ones.
func keysIn(list *nostr.Event) iter.Seq[key] {
	return func(yield func(key) bool) {
		for _, text := range signed.Values(list.Tags, "p") {
			if named, ok := hex32.Parse(text); ok && !yield(named) {
				return
			}
		}
	}
}

// graph is one version of the web of trust: the first hop, and how many followed keys
// follow each key. It is never changed once it is in use, so it is read without a lock.
type graph struct {
	GraphStatus
	firstHop
	followers followerCounts
}

// buildGraph builds a graph from the stored lists, with Crawled left zero. It also returns
// stubs of the stored follow and mute lists that have no bearing on the graph, for
// deletion.
func buildGraph(ctx context.Context, store eventstore.Store, options *Options) (g *graph, orphans []*nostr.Event, err error) {
	g = &graph{GraphStatus: GraphStatus{MinFollowers: options.MinFollowers}}
	if g.firstHop, err = readFirstHop(ctx, store, options.Roots); err != nil {
		return nil, nil, err
	}
	counter := followerCounter{limit: maxGraphKeys}
	err = eachStored(ctx, store, nostr.Filter{Kinds: []int{kindFollows, kindMutes}}, func(ref listRef, list *nostr.Event) {
		switch reason := g.reasons[ref.author]; {
		case reason == Followed && ref.kind == kindFollows:
			counter.addList(keysIn(list))
			g.FollowLists++
		case reason != Listed:
			orphans = append(orphans, stubOf(list))
		}
	})
	if g.followers = counter.finish(); counter.overflowed {
		options.Log.Warn().Int("limit", counter.limit).Msg("the follow lists name too many keys; some are left out of the web of trust")
	}
	g.countKeys()
	return g, orphans, err
}

// countKeys fills in the number of keys for each Reason. A key in the first hop does not
// count as FollowedByFollows too.
func (g *graph) countKeys() {
	for _, count := range g.followers.counts {
		if int(count) >= g.MinFollowers {
			g.FollowedByFollows++
		}
	}
	counters := map[Reason]*int{Listed: &g.Listed, Followed: &g.Followed, Muted: &g.Muted}
	for k, reason := range g.reasons {
		if *counters[reason]++; g.followers.of(k) >= g.MinFollowers {
			g.FollowedByFollows--
		}
	}
}

// standing returns a key's Reason and follower count. The first hop's reason comes before
// the count.
func (g *graph) standing(k key) Standing {
	s := Standing{Reason: g.reasons[k], Followers: g.followers.of(k), Needed: g.MinFollowers}
	switch {
	case s.Reason != "":
	case s.Followers >= s.Needed:
		s.Reason = FollowedByFollows
	case g.Crawled.IsZero():
		s.Reason = Pending
	default:
		s.Reason = TooFewFollowers
	}
	return s
}

// followed returns the keys that a root follows, apart from muted keys and the roots, in
// no order.
func (h firstHop) followed() []key {
	return slices.DeleteFunc(slices.Collect(maps.Keys(h.reasons)), func(k key) bool { return h.reasons[k] != Followed })
}
