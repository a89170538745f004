package wot

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// chain is root, then alice, then bob.
var chain = []nostr.Event{follows(root, today, alice), follows(alice, today, bob)}

func isForRoots(q *relay.Query) bool { return slices.Contains(q.Filters[0].Authors, root.Hex()) }

func TestWhoIsTrusted(t *testing.T) {
	const second, troll, trollsFriend, once, spammer, far = testkit.Key("second root"), testkit.Key("troll"), testkit.Key("troll's friend"),
		testkit.Key("followed once"), testkit.Key("spammer"), testkit.Key("three hops away")
	server := relay.Start(t, nil,
		follows(root, today, alice, troll), relay.Mutes(root, today, second),
		relay.FollowsHex(second, today, strings.ToUpper(bob.Hex()), "", "not a key", root.Hex()[:63]), relay.Mutes(second, today, troll, spammer),
		follows(alice, today, carol, spammer, trollsFriend, once, once, bob, root), relay.Mutes(alice, today, carol),
		follows(bob, today, carol, spammer, root),
		follows(troll, today, trollsFriend),
		follows(carol, today, far, once))
	r := crawl(t, Options{Roots: []key{root.Bytes(), second.Bytes()}, MinFollowers: 2}, server).awaitCrawl()
	r.expect(Listed, root, second).expect(Followed, alice, bob).expect(FollowedByFollows, carol)
	r.expect(Muted, troll, spammer).expect(TooFewFollowers, trollsFriend, once, far)
	if got := r.Standing(once.Bytes()); got != (Standing{TooFewFollowers, 1, 2}) {
		t.Errorf("got %+v", got)
	}
	want := GraphStatus{Listed: 2, Followed: 2, FollowedByFollows: 1, Muted: 2, FollowLists: 2, MinFollowers: 2, Crawled: r.clock.Now()}
	if got := *r.Status().Graph; got != want {
		t.Errorf("got %+v", got)
	}
	for _, k := range [][32]byte{root.Bytes(), carol.Bytes(), far.Bytes()} {
		if allocations := testing.AllocsPerRun(10, func() { r.Standing(k) }); allocations > 0 {
			t.Errorf("a check allocates %v times", allocations)
		}
	}
}

func TestTrustGrowsDuringTheFirstCrawl(t *testing.T) {
	first, second := make(chan struct{}), make(chan struct{})
	r := crawl(t, Options{}, relay.Script(t, func(q *relay.Query) {
		q.AnswerAfter(map[bool]chan struct{}{true: first, false: second}[isForRoots(q)])
	}, chain...))
	r.expect(Listed, root).expect(Pending, alice, bob, stranger)
	close(first)
	r.await(Followed, alice).expect(Pending, bob, stranger)

	r.restart() // which must not take half a crawl for a whole one
	r.expect(Followed, alice).expect(Pending, bob, stranger)
	close(second)
	r.awaitCrawl().expect(FollowedByFollows, bob)
}

func TestStoredGraphServesFromTheStartWithEveryRelayDown(t *testing.T) {
	server := relay.Start(t, nil, chain...)
	r := crawl(t, Options{}, server).awaitCrawl()
	crawled := r.clock.Now()
	r.clock.Advance(time.Hour)
	server.SetDown(true)
	r.restart()
	for range 2 {
		r.expect(Followed, alice).expect(FollowedByFollows, bob).expect(TooFewFollowers, stranger).awaitRun(server)
	}
	if status := r.Status(); !status.Graph.Crawled.Equal(crawled) || status.Relays[0].State != "failing" {
		t.Errorf("got %+v and %+v", status.Graph, status.Relays)
	}

	r.options.Roots = append(r.options.Roots, carol.Bytes())
	r.restart()
	r.expect(FollowedByFollows, bob).expect(Pending, stranger)
	r.options.Roots = r.options.Roots[1:]
	r.restart()
	r.expect(Listed, carol).expect(Pending, root, alice, bob)
}

func TestOnlyANewerListShrinksTrust(t *testing.T) {
	server := relay.Start(t, nil, follows(root, today, alice, carol), follows(alice, today, bob), follows(carol, today, dave))
	r := crawl(t, Options{Refresh: brief}, server).awaitCrawl()
	server.Forget()
	r.awaitRun(server).expect(FollowedByFollows, bob, dave)
	server.Add(follows(root, lastWeek, stranger), follows(alice, lastWeek))
	r.awaitRun(server).expect(FollowedByFollows, bob, dave).expect(TooFewFollowers, stranger)

	later := today.Add(time.Second)
	server.Add(follows(alice, later))
	r.await(TooFewFollowers, bob)
	server.Add(relay.Mutes(root, later, dave))
	r.await(Muted, dave)
	server.Add(follows(root, later, alice), relay.Mutes(root, later.Add(time.Second)))
	r.await(TooFewFollowers, dave).await(TooFewFollowers, carol).awaitRun(server)
	if stored := r.stored(nostr.Filter{Authors: []string{carol.Hex()}}); len(stored) != 0 {
		t.Errorf("an unfollowed key's list is kept: %v", stored)
	}
}

func (r *rig) stored(filter nostr.Filter) (events []*nostr.Event) {
	must(r.t, eachStored(context.Background(), r.events, filter, func(_ listRef, event *nostr.Event) { events = append(events, event) }))
	return events
}

func TestRefreshSwapsInWholeThoughAnotherRelayEndsFirst(t *testing.T) {
	asked, gate := make(chan struct{}, 1), make(chan struct{})
	server := relay.Script(t, func(q *relay.Query) {
		if slices.Contains(q.Filters[0].Authors, carol.Hex()) {
			signal(asked)
			q.AnswerAfter(gate)
		} else {
			q.Answer()
		}
	}, chain...)
	empty := relay.Start(t, nil)
	r := crawl(t, Options{Refresh: brief}, server, empty).awaitCrawl()
	server.Add(follows(root, today.Add(time.Second), carol), follows(carol, today, bob))
	testkit.Eventually(t, "the relay is asked for the new follow's list", func() bool { return len(asked) > 0 })
	r.awaitRun(empty).expect(Followed, alice).expect(FollowedByFollows, bob).expect(TooFewFollowers, carol)
	close(gate)
	r.await(Followed, carol).expect(FollowedByFollows, bob).expect(TooFewFollowers, alice)
}

func TestRootListThatIsStoredButNotYetReloadedIsNotSwappedIn(t *testing.T) {
	r := crawl(t, Options{Refresh: never}, relay.Start(t, nil, chain...), relay.Start(t, nil, chain...)).awaitCrawl()
	ctx, newer := context.Background(), follows(root, today.Add(time.Second), carol)
	r.builder.markBusy(r.builder.crawlers[0])
	must(t, r.events.SaveEvent(ctx, &newer))
	r.builder.outdated.Store(true)
	r.builder.finishRun(ctx, r.builder.crawlers[1], true, nil)
	r.expect(Followed, alice).expect(FollowedByFollows, bob)
}

func TestUnfollowTakesEffectThoughTheRefreshThenFails(t *testing.T) {
	var failing atomic.Bool
	server := relay.Script(t, func(q *relay.Query) {
		if failing.Load() && !isForRoots(q) {
			q.HangUp()
		}
		q.Answer()
	}, follows(root, today, alice, carol), follows(alice, today, bob))
	r := crawl(t, Options{Refresh: brief}, server).awaitCrawl()
	failing.Store(true)
	r.awaitRelay("failing")
	server.Add(follows(root, today.Add(time.Second), alice))
	r.await(TooFewFollowers, carol).expect(FollowedByFollows, bob)
}

func TestFailedCrawlIsRetriedBeforeTheRefresh(t *testing.T) {
	server, empty := relay.Start(t, nil, chain...), relay.Start(t, nil)
	server.SetDown(true)
	r := crawl(t, Options{Refresh: never}, server, empty)
	r.awaitRun(server).awaitRun(empty).expect(Pending, alice, stranger)
	server.SetDown(false)
	r.awaitCrawl().expect(FollowedByFollows, bob)
}

func TestCrawlThatFoundNoListsIsHeldBackForAWhile(t *testing.T) {
	partial := relay.Script(t, func(q *relay.Query) {
		if !isForRoots(q) {
			q.HangUp()
		}
		q.Answer()
	}, chain...)
	r := crawl(t, Options{}, partial, relay.Start(t, nil))
	r.awaitRelay("failing")
	r.awaitRun(partial).expect(Followed, alice).expect(Pending, bob)
	r.options.timing.holdBack = brief
	r.restart()
	r.awaitCrawl()
}

func TestRootWithNoListYetIsAskedForAgain(t *testing.T) {
	server := relay.Start(t, nil)
	r := crawl(t, Options{Refresh: never}, server).awaitCrawl()
	server.Add(chain...)
	r.await(FollowedByFollows, bob)
}

func TestRelaysCompleteEachOther(t *testing.T) {
	gate := make(chan struct{})
	knowsRoot := relay.Script(t, func(q *relay.Query) { q.AnswerAfter(gate) }, chain[0])
	r := crawl(t, Options{timing: noTimeoutsExcept(func(t *timing) { t.relayBackOff = never })}, relay.Start(t, nil, chain[1]), knowsRoot)
	r.awaitRelay("ok")
	close(gate)
	r.awaitCrawl().expect(FollowedByFollows, bob)
}

func TestStalledRelayHoldsUpNoFriend(t *testing.T) {
	stalled := relay.Script(t, func(*relay.Query) {})
	crawl(t, Options{}, stalled, relay.Start(t, nil, chain...)).await(FollowedByFollows, bob).expect(Pending, stranger)
}

func TestFollowerCounterAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	whole, bounded, want := followerCounter{limit: maxGraphKeys}, followerCounter{limit: 1000}, map[key]int{}
	for range 300 {
		var list []key
		for range random.IntN(3000) {
			list = append(list, key{byte(random.Uint32()), byte(random.Uint32()), 31: byte(random.IntN(2))})
		}
		whole.addList(slices.Values(list))
		bounded.addList(slices.Values(list))
		distinct := map[key]bool{}
		for _, k := range list {
			distinct[k] = true
		}
		for k := range maps.Keys(distinct) {
			want[k]++
		}
	}
	counts, some := whole.finish(), bounded.finish()
	for k, count := range want {
		if got, kept := counts.of(k), some.of(k); got != count || kept != 0 && kept != count {
			t.Fatalf("got %d and %d, want %d", got, kept, count)
		}
	}
	if len(counts.keys) != len(want) || whole.overflowed || len(some.keys) != 1000 || !bounded.overflowed {
		t.Errorf("%d and %d of %d keys are counted", len(counts.keys), len(some.keys), len(want))
	}
}
