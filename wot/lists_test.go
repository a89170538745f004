package wot

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// serversOf looks up an author's servers, and fails the test if that takes a minute.
func (r *rig) serversOf(author testkit.Key) []string {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	defer cancel()
	servers := r.Servers(ctx, author.Bytes())
	if ctx.Err() != nil {
		r.t.Errorf("gave up waiting for the servers of %s", author)
	}
	return servers
}

func (r *rig) hasServers(author testkit.Key, want ...string) {
	r.t.Helper()
	if got := r.serversOf(author); !slices.Equal(got, want) {
		r.t.Errorf("%s has the servers %q, want %q", author, got, want)
	}
}

func (r *rig) awaitServers(author testkit.Key, want ...string) {
	r.t.Helper()
	testkit.Eventually(r.t, "the list is found", func() bool { return slices.Equal(r.serversOf(author), want) })
}

func wasAsked(t *testing.T, server *relay.Server, times int) {
	t.Helper()
	if filters := server.Filters(); len(filters) != times {
		t.Errorf("the relay was asked %v, want %d queries", filters, times)
	}
}

func TestListsAndAbsenceAreCachedForTheirTimes(t *testing.T) {
	server := relay.Start(t, nil, relay.Servers(alice, lastWeek, "a", " b ", "", "a", strings.Repeat("x", maxServerLength+1)))
	r := start(t, Options{ServerListTTL: time.Hour}, server)
	if server.Connections() > 0 || r.Status().Graph != nil {
		t.Error("a relay was dialled before there was a need")
	}
	r.hasServers(alice, "a", "b")
	r.hasServers(bob)
	server.Add(relay.Servers(alice, today, "c"), relay.Servers(bob, today, "d"))
	r.hasServers(bob)
	wasAsked(t, server, 2)

	r.clock.Advance(absenceTTL)
	r.hasServers(bob, "d")
	r.hasServers(alice, "a", "b")
	r.clock.Advance(time.Hour)
	r.hasServers(alice, "c")
	if wasAsked(t, server, 4); server.Connections() != 1 {
		t.Errorf("it took %d connections", server.Connections())
	}
}

func TestLookUpsAreCoalescedAndBatched(t *testing.T) {
	authors, gate := numbered("author", 20), make(chan struct{})
	server := relay.Script(t, func(q *relay.Query) { q.AnswerAfter(gate) })
	for _, author := range authors {
		server.Add(relay.Servers(author, today, string(author)))
	}
	r := start(t, Options{}, server)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	var clients sync.WaitGroup
	for _, author := range authors {
		r.Servers(gone, author.Bytes()) // the one who starts a look-up may leave
		for range 5 {
			clients.Go(func() { r.hasServers(author, string(author)) })
		}
	}
	close(gate)
	if clients.Wait(); len(server.Filters()) > 2 {
		t.Errorf("the relay was asked %v", server.Filters())
	}
}

func TestSlowestRelayIsNotWaitedForButStillCounts(t *testing.T) {
	gate := make(chan struct{})
	slow := relay.Script(t, func(q *relay.Query) { q.AnswerAfter(gate) }, relay.Servers(alice, today, "new"), relay.Servers(bob, today, "b"))
	r := start(t, Options{timing: noTimeoutsExcept(func(t *timing) { t.grace, t.afterAbsent = brief, 200*time.Millisecond })},
		slow, relay.Start(t, nil, relay.Servers(alice, lastWeek, "old")))
	r.hasServers(alice, "old")
	r.hasServers(bob)
	close(gate)
	r.awaitServers(alice, "new")
	r.awaitServers(bob, "b")
}

func TestStaleListServesWhileRelaysFailOrReplay(t *testing.T) {
	server := relay.Start(t, nil, relay.Servers(alice, today, "new"))
	r := start(t, Options{ServerListTTL: time.Hour}, server)
	r.hasServers(alice, "new")
	server.SetDown(true)
	r.clock.Advance(2 * time.Hour)
	r.hasServers(alice, "new")
	r.restart()
	r.hasServers(alice, "new")
	r.hasServers(bob)

	server.Forget()
	forged := relay.Servers(alice, today.Add(time.Second), "real")
	forged.Tags = nostr.Tags{{"server", "forged"}}
	server.Add(relay.Servers(alice, lastWeek, "old"), relay.Servers(bob, today, "b"))
	server.SetDown(false)
	r.awaitServers(bob, "b") // with no time passing, since a failure is not remembered as absence
	r.hasServers(alice, "new")
	server.Add(forged)
	r.clock.Advance(2 * time.Hour)
	r.hasServers(alice, "new")

	r.options.Relays[0] = testkit.URL(t, relay.Script(t, func(*relay.Query) {}).URL)
	r.options.timing.withStale = brief
	r.restart()
	r.hasServers(alice, "new")
}

func TestListsInMemoryAndOnDiskAreBounded(t *testing.T) {
	const limit = 20
	server := relay.Start(t, nil)
	r := start(t, Options{maxLists: limit}, server)
	for _, author := range numbered("author", 4*limit) {
		server.Add(relay.Servers(author, today, "a"))
		r.hasServers(author, "a")
		r.hasServers(author + " has none")
	}
	r.restart()
	if stored := len(r.stored(nostr.Filter{})); stored > limit+limit/10+1 || stored < limit/2 || r.Status().ServerLists > limit {
		t.Errorf("%d lists are stored, and %d cached", stored, r.Status().ServerLists)
	}
}

func TestStalledRelaysBacklogIsBoundedAndHoldsUpNoOther(t *testing.T) {
	r := start(t, Options{}, relay.Script(t, func(*relay.Query) {}), relay.Start(t, nil, relay.Servers(alice, today, "a")))
	for i := range maxLookUps {
		r.lists.join(key{byte(i), byte(i >> 8)})
	}
	r.awaitServers(alice, "a")
}

func TestFailingRelayIsAskedLessAndLess(t *testing.T) {
	server := relay.Script(t, func(q *relay.Query) { q.Send("CLOSED", q.ID, "rate-limited: no") })
	r, began := start(t, Options{}, server), time.Now()
	testkit.Eventually(t, "the relay is asked five times", func() bool {
		r.hasServers(alice)
		return len(server.Filters()) == 5
	})
	if took := time.Since(began); took < (1+2+4+8)*brief {
		t.Errorf("that took only %v", took)
	}
}
