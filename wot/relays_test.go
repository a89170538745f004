package wot

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fiatjaf/khatru"
	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// sampleGraph returns the events of a graph with a muted key, friends with no list, and
// size friends who each follow one far key.
func sampleGraph(size int) (events []nostr.Event, far []testkit.Key) {
	friends := numbered("friend", size)
	events = []nostr.Event{follows(root, today, slices.Concat(friends, numbered("lurker", 5), []testkit.Key{dave})...), relay.Mutes(root, lastWeek, dave)}
	for _, friend := range friends {
		far = append(far, friend+"'s friend")
		events = append(events, follows(friend, today, far[len(far)-1]))
	}
	return events, far
}

func rejecting(reason func(context.Context, nostr.Filter) string) func(*khatru.Relay) {
	return func(r *khatru.Relay) {
		r.RejectFilter = append(r.RejectFilter, func(ctx context.Context, filter nostr.Filter) (bool, string) {
			text := reason(ctx, filter)
			return text != "", text
		})
	}
}

// everyOther is honest about every second query.
func everyOther(misbehave func(*relay.Query)) func(*relay.Query) {
	var queries atomic.Int32
	return func(q *relay.Query) {
		if queries.Add(1)%2 == 1 {
			misbehave(q)
		} else {
			q.Answer()
		}
	}
}

func TestQueriesAreBatched(t *testing.T) {
	events, far := sampleGraph(2*maxBatch + 50)
	server := relay.Start(t, nil, events...)
	crawl(t, Options{}, server).awaitCrawl().expect(FollowedByFollows, far...)
	// Two for the root, three batches, and one to make sure of those that were missing.
	if filters := server.Filters(); len(filters) > 6 || server.Connections() != 1 {
		t.Errorf("it took %d filters and %d connections", len(filters), server.Connections())
	}
}

func TestAwkwardRelaysGiveTheWholeGraphInOneCrawl(t *testing.T) {
	events, far := sampleGraph(20)
	var filters atomic.Int32
	servers := map[string]*relay.Server{}
	for name, adjust := range map[string]func(*khatru.Relay){
		"caps results": func(r *khatru.Relay) {
			r.OverwriteFilter = append(r.OverwriteFilter, func(_ context.Context, filter *nostr.Filter) { filter.Limit = 3 })
		},
		"caps authors": rejecting(func(_ context.Context, filter nostr.Filter) string {
			return map[bool]string{true: "invalid: that is a lot of people"}[len(filter.Authors) > 4]
		}),
		"limits the rate": rejecting(func(context.Context, nostr.Filter) string {
			return map[bool]string{true: "rate-limited: wait"}[filters.Add(1)%4 < 2]
		}),
		"requires AUTH": rejecting(func(ctx context.Context, _ nostr.Filter) string {
			return map[bool]string{true: "auth-required: who are you?"}[khatru.GetAuthed(ctx) == ""]
		}),
	} {
		servers[name] = relay.Start(t, adjust, events...)
	}
	first := func(q *relay.Query) { q.SendEvents(q.Matches[:min(len(q.Matches), 1)]...) }
	for name, answer := range map[string]func(*relay.Query){
		"gives one event a query": func(q *relay.Query) { first(q); q.Send("EOSE", q.ID) },
		"hangs up midway": func(q *relay.Query) {
			if first(q); len(q.Matches) > 0 {
				q.HangUp()
			}
			q.Send("EOSE", q.ID)
		},
		"hangs up at once":     everyOther((*relay.Query).HangUp),
		"closes with an error": everyOther(func(q *relay.Query) { first(q); q.Send("CLOSED", q.ID, "error: shutting down") }),
		"fails as khatru does": everyOther(func(q *relay.Query) { q.Send("NOTICE", "database is locked"); q.Send("EOSE", q.ID) }),
		"limits by NOTICE":     everyOther(func(q *relay.Query) { q.Send("NOTICE", "Slow down!") }),
		"offers AUTH, and chats": func(q *relay.Query) {
			q.Send("AUTH", "challenge")
			q.Send("NOTICE", "welcome")
			q.Send("EOSE", "another")
			q.Send("CLOSED", "another", "blocked")
			q.Answer()
		},
		"sends rubbish": func(q *relay.Query) {
			for _, text := range []string{
				"", "null", "[]", "{}", `["EVENT"]`, `["EVENT","1",null]`, `["EVENT","1",{}]`, `["EVENT","1",{"id":"0","tags":[[],null]}]`, `["OK"]`,
				`["EVENT","1",{"x":` + strings.Repeat("[", 1<<20), `["NOTICE","` + strings.Repeat("a", 3*maxMessageSize) + `"]`,
			} {
				q.SendText(text)
			}
			q.Answer()
		},
	} {
		servers[name] = relay.Script(t, answer, events...)
	}
	for name, server := range servers {
		t.Run(name, func(t *testing.T) {
			r := crawl(t, Options{timing: noTimeoutsExcept(func(t *timing) { t.relayBackOff = never })}, server)
			r.awaitCrawl().expect(FollowedByFollows, far...).expect(Muted, dave).awaitRelay("ok")
		})
	}
}

func TestRelayThatNeverSendsEOSE(t *testing.T) {
	events, far := sampleGraph(20)
	server := relay.Script(t, func(q *relay.Query) { q.SendEvents(q.Matches...) }, append(events[2:], events[0])...)
	r := crawl(t, Options{timing: noTimeoutsExcept(func(t *timing) { t.noEOSETimeout, t.grace, t.timeout = brief, brief, 5*time.Second })}, server).awaitCrawl()
	// Its silence is no proof of absence, so what is missing is asked for again before the refresh.
	server.Add(follows("lurker0", today, bob))
	for _, k := range append(far, bob) {
		r.await(FollowedByFollows, k)
	}
}

func TestRelayThatRefusesOneKindServesTheOther(t *testing.T) {
	server := relay.Start(t, rejecting(func(_ context.Context, filter nostr.Filter) string {
		return map[bool]string{true: "blocked: no mute lists here"}[filter.Kinds[0] == kindMutes]
	}), chain...)
	crawl(t, Options{}, server).awaitCrawl().expect(FollowedByFollows, bob)
}

func TestMuteListThatWasRefusedIsAskedForAgain(t *testing.T) {
	var refusing atomic.Bool
	refusing.Store(true)
	server := relay.Start(t, rejecting(func(_ context.Context, filter nostr.Filter) string {
		return map[bool]string{true: "blocked: not now"}[filter.Kinds[0] == kindMutes && refusing.Load()]
	}), chain[0], chain[1], relay.Mutes(root, today, bob))
	r := crawl(t, Options{}, server).awaitCrawl()
	refusing.Store(false)
	r.await(Muted, bob)
}

func TestBatchGrowsBackAfterBriefRefusals(t *testing.T) {
	events, far := sampleGraph(2 * maxBatch)
	var filters atomic.Int32
	server := relay.Start(t, rejecting(func(context.Context, nostr.Filter) string {
		n := filters.Add(1)
		return map[bool]string{true: "blocked: busy"}[n > 2 && n < 10]
	}), events...)
	if crawl(t, Options{}, server).awaitCrawl().expect(FollowedByFollows, far...); filters.Load() > maxBatch/2 {
		t.Errorf("it took %d filters", filters.Load())
	}
}

func TestLateEOSEIsNotTakenForNone(t *testing.T) {
	var unended string
	server := relay.Script(t, func(q *relay.Query) {
		if q.Send("EOSE", unended); !isForRoots(q) {
			time.Sleep(5 * brief)
		}
		unended = q.ID
		q.SendEvents(q.Matches...)
	}, chain[0], chain[1], relay.Mutes(root, today))
	options := Options{timing: noTimeoutsExcept(func(t *timing) { t.noEOSETimeout, t.grace, t.relayBackOff = brief, brief, never })}
	crawl(t, options, server).awaitCrawl().expect(FollowedByFollows, bob)
}

func TestFailingRelaysSayWhy(t *testing.T) {
	elsewhere := relay.Start(t, nil, chain...)
	redirecting := origin.Start(t, http.RedirectHandler(strings.Replace(elsewhere.URL, "ws", "http", 1), http.StatusTemporaryRedirect).ServeHTTP)
	for mentions, c := range map[string]struct {
		url     string
		timeout time.Duration
	}{
		"status 307":     {"ws://" + redirecting.Host() + "/hunter2?key=hunter2", never},
		"answer in time": {relay.Script(t, func(*relay.Query) {}).URL, 200 * time.Millisecond},
		"in time":        {"ws://" + origin.Start(t, origin.Hang).Host(), brief},
		"hung up":        {relay.Script(t, (*relay.Query).HangUp).URL, never},
		"limits the":     {relay.Script(t, func(q *relay.Query) { q.Send("CLOSED", q.ID, "rate-limited") }).URL, never},
		"query: no?[2J":  {relay.Script(t, func(q *relay.Query) { q.Send("CLOSED", q.ID, "no\x1b[2J") }).URL, never},
		"keys that it knows": {relay.Start(t, rejecting(func(context.Context, nostr.Filter) string {
			return "auth-required: members only"
		})).URL, never},
		"floods": {relay.Script(t, func(q *relay.Query) {
			for open := true; open; {
				open = q.Send("EVENT", q.ID, chain[1])
			}
		}).URL, never},
	} {
		t.Run(mentions, func(t *testing.T) {
			options := Options{timing: noTimeoutsExcept(func(t *timing) { t.timeout, t.relayBackOff = c.timeout, never })}
			options.Relays = append(options.Relays, testkit.URL(t, c.url))
			r := crawl(t, options)
			if status := r.awaitRelay("failing"); !strings.Contains(status.LastError, mentions) || strings.Contains(status.URL+status.LastError, "hunter2") {
				t.Errorf("got %+v", status)
			}
			r.expect(Pending, alice, bob)
		})
	}
	if elsewhere.Connections() > 0 {
		t.Error("a redirect was followed")
	}
}

func TestForgeriesAreRejectedAndHideNoRealList(t *testing.T) {
	later := today.Add(time.Second)
	altered, borrowed, wrongID := follows(root, later, alice), follows(stranger, later, stranger), follows(root, later, stranger)
	altered.Tags = nostr.Tags{{"p", stranger.Hex()}}
	borrowed.PubKey = root.Hex()
	borrowed.ID = borrowed.GetID()
	wrongID.ID = strings.Repeat("0", 64)
	forgeries := []nostr.Event{
		altered, borrowed, wrongID,
		follows(root, time.Now().Add(maxClockAhead+time.Hour), stranger),
		root.Sign(nostr.Event{Kind: 1, CreatedAt: nostr.Timestamp(later.Unix()), Tags: altered.Tags}),
		follows(stranger, later, stranger),
	}
	server := relay.Script(t, func(q *relay.Query) {
		q.SendEvents(forgeries...)
		q.Answer()
	}, chain...)
	r := crawl(t, Options{}, server).awaitCrawl().expect(FollowedByFollows, bob)
	if status, stored := r.Status().Relays[0], r.stored(nostr.Filter{}); len(stored) != 2 || status.Events != 2 || status.Rejected != 3*int64(len(forgeries)) {
		t.Errorf("%d events are stored, and the relay is %+v", len(stored), status)
	}
}

func TestNewestListWinsInAnyOrder(t *testing.T) {
	tied := []nostr.Event{follows(alice, today, bob), follows(alice, today, carol)}
	winner, loser := bob, carol
	if tied[1].ID < tied[0].ID {
		winner, loser = carol, bob
	}
	events := slices.Concat(tied, []nostr.Event{follows(alice, lastWeek, dave), follows(root, lastWeek, dave), chain[0]})
	for range 2 {
		slices.Reverse(events)
		replaying := relay.Script(t, func(q *relay.Query) {
			q.SendEvents(events...)
			q.Send("EOSE", q.ID)
		})
		outdated := relay.Start(t, nil, follows(alice, lastWeek, dave), follows(root, lastWeek, dave))
		crawl(t, Options{}, replaying, outdated).awaitCrawl().expect(FollowedByFollows, winner).expect(TooFewFollowers, loser, dave)
	}
}

func TestListOfFiveThousandIsRead(t *testing.T) {
	keys := []string{bob.Hex()}
	for _, name := range numbered("follow", 5000) {
		keys = append(keys, testkit.Hex([]byte(name)))
	}
	r := crawl(t, Options{}, relay.Start(t, nil, chain[0], relay.FollowsHex(alice, today, keys...))).awaitCrawl()
	if got := r.expect(FollowedByFollows, bob).Status().Graph.Trusted(); got != 5003 {
		t.Errorf("%d keys are trusted", got)
	}
}
