package upstream

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

// These tests show that one client's hints leave a part of each limit to the others.

var greedy, modest = netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("192.0.2.2/32")

func requestBy(client netip.Prefix, data []byte, hint *origin.Server) Request {
	request := requestFor(data, hint)
	request.Client = client
	return request
}

func TestAbandonedDownloadsCountAgainstTheirClientAlone(t *testing.T) {
	r := start(t, setup{})
	r.guarded.requests = limit.NewSemaphore(4, 4)
	for i := range 3 {
		slow := origin.Start(t, origin.Pause(100, nil, origin.Serve(large)))
		must(t, r.fetch(requestBy(greedy, []byte{byte(i)}, slow)).Close())
	}
	// The other client asks for the very blob for which the greedy one is waiting.
	good := origin.Start(t, origin.Serve(small))
	waiting := r.fetchLater(requestBy(greedy, small, good), small)
	r.awaitUsers(small, 1)
	good.WasAsked(t)
	r.readsWhole(r.fetch(requestBy(modest, small, good)), small)
	must(t, <-waiting)
}

func TestClientsShareADownloadThatHasNoAnswerYet(t *testing.T) {
	r, gate := start(t, setup{}), make(chan struct{})
	server := origin.Start(t, origin.Wait(gate, origin.Serve(small)))
	first, second := r.fetchLater(requestBy(greedy, small, server), small), r.fetchLater(requestBy(modest, small, server), small)
	r.awaitUsers(small, 2)
	close(gate)
	must(t, errors.Join(<-first, <-second))
	server.WasAsked(t, "GET")
}

func TestJoinerIsNotRefusedForAnothersBytesOrDirectFetches(t *testing.T) {
	for _, data := range [][]byte{small, large} {
		r, gate := start(t, setup{Options: Options{MaxTempBytes: 100 * mib}}), make(chan struct{})
		server := origin.Start(t, origin.Wait(gate, origin.Serve(data)))
		for _, budget := range []*limit.Budget{&r.guarded.temp, &r.guarded.memory} {
			held := budget.Limit * 2 / 3
			budget.Reserve(greedy, held)
			defer budget.Release(greedy, held)
		}
		r.guarded.directRequests, r.timing.slotWait = limit.NewSemaphore(4, 4), brief
		for host := range 3 {
			release, err := r.guarded.directRequests.Acquire(r.ctx(), greedy, fmt.Sprint(host), never)
			must(t, err)
			defer release()
		}
		starter := r.fetchLater(requestBy(greedy, data, server), data)
		r.awaitUsers(data, 1)
		joiner := r.fetchLater(requestBy(modest, data, server), data)
		r.awaitUsers(data, 2)
		close(gate)
		must(t, <-joiner)
		if err := <-starter; !errors.Is(err, ErrBusy) {
			t.Errorf("the client that has used up its part got %v", err)
		}
	}
}

func TestOneClientCannotTakeAllPrefetches(t *testing.T) {
	r := start(t, setup{Options: Options{Mode: RedirectAndCache}})
	r.prefetchBudget.Limit = 4
	slow := origin.Start(t, origin.Pause(100, nil, origin.Serve(large)))
	for i := range 4 {
		r.misses(requestBy(greedy, []byte{byte(i)}, slow), "must be fetched")
	}
	r.misses(requestBy(modest, small, origin.Start(t, origin.Serve(small))), "must be fetched")
	testkit.Eventually(t, "the other client's blob is kept", func() bool { return r.store.Holds(hashOf(small)) })
}

func TestOneClientCannotFillThePlaylistQueue(t *testing.T) {
	q := newPlaylistQueue()
	for i := range maxPlaylists {
		_, _ = q.add(fmt.Sprint(i), cache.Owner{byte(i)}, greedy)
	}
	if added, err := q.add("other", cache.Owner{}, modest); !added {
		t.Error(err)
	}
}
