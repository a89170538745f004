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
	// FollowedByFollows is a key that enough of those follow.
	FollowedByFollows Reason = "followed_by_follows"
	// Muted is a key that a root publicly mutes, whoever follows it.
	Muted Reason = "muted"
	// TooFewFollowers is any other key.
	TooFewFollowers Reason = "too_few_followers"
	// Pending takes its place until a crawl has finished.
	Pending Reason = "pending"
)

// Standing is where a key stands in the web of trust.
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
	// These count keys by their Reason.
	Listed, Followed, FollowedByFollows, Muted int
	// FollowLists is how many of the followed keys have a list that is known.
	FollowLists  int
	MinFollowers int
	// Crawled is when a crawl last finished, or zero if none has.
	Crawled time.Time
}

// Trusted returns the number of trusted keys.
func (s GraphStatus) Trusted() int { return s.Listed + s.Followed + s.FollowedByFollows }

// circle is what the roots' own lists say.
type firstHop struct {
	// near has the keys that are Listed, Followed or Muted.
	reasons map[key]Reason
	// hasFollowList is set if any root's list is known.
	hasFollowList bool
}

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

func keysIn(list *nostr.Event) iter.Seq[key] {
	return func(yield func(key) bool) {
		for _, text := range signed.Values(list.Tags, "p") {
			if named, ok := hex32.Parse(text); ok && !yield(named) {
				return
			}
		}
	}
}

// graph is never changed once it is in use.
type graph struct {
	GraphStatus
	firstHop
	followers followerCounts
}

// buildGraph also returns the stored lists that have no bearing on it.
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

func (h firstHop) followed() []key {
	return slices.DeleteFunc(slices.Collect(maps.Keys(h.reasons)), func(k key) bool { return h.reasons[k] != Followed })
}
