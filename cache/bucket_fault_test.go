package cache

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/internal/test/gateway"
)

func isPutOf(r *http.Request, part string) bool {
	return r.Method == http.MethodPut && strings.Contains(r.URL.Path, part)
}

// intercept answers the requests that match in the store's place.
func (n *node) intercept(matches func(*http.Request) bool, answer func(http.ResponseWriter, *http.Request, http.Handler)) {
	n.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if matches(r) {
			answer(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	})
}

func refusal(w http.ResponseWriter, _ *http.Request, _ http.Handler) { refuse(w) }

func TestObjectThatArrivesAfterItsDeleteIsNotAdopted(t *testing.T) {
	c := newCluster(t)
	a, data, late := c.join(Options{}), blobData("a", 100), make(chan func(), 1)
	a.intercept(func(r *http.Request) bool { return isPutOf(r, keyOf(data, ".bin")) && len(late) == 0 },
		func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			body, _ := io.ReadAll(r.Body)
			delayed := r.Clone(context.Background())
			delayed.Body = io.NopCloser(bytes.NewReader(body))
			late <- func() { server.ServeHTTP(httptest.NewRecorder(), delayed) }
			w.WriteHeader(http.StatusGatewayTimeout)
		})
	a.put(data, by(alice))
	must(t, a.Release(hashOf(data), alice))
	(<-late)()
	c.hasObjects(keyOf(data, ".bin"))
	a.mustNotServe(data)
	c.join(Options{}).lists(Query{})
	c.hasObjects()
}

func TestUploadThatDiesAfterADeleteOvertookItLeavesNoAnonymousClaim(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(Options{}), c.join(Options{}), blobData("a", 100)
	b.put(data, by(alice))
	a.intercept(func(r *http.Request) bool { return isPutOf(r, keyOf(data, ".bin")) },
		func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if err := b.Release(hashOf(data), alice); err != nil {
				t.Error(err)
			}
			a.tap.Set(refusal)
			server.ServeHTTP(w, r)
		})
	_, _, err := a.tryPut(data, "", by(alice))
	wantErr(t, err, ErrUnavailable)
	b.mustNotServe(data)
	b.put(data, by(alice))
	must(t, b.Release(hashOf(data), alice))
	c.hasObjects()
}

func TestNodeThatFindsAnUntoldDeleteTellsTheOthers(t *testing.T) {
	for name, notice := range map[string]func(*node, []byte){
		"by a read": (*node).mustNotServe,
		"by a cleanup": func(n *node, data []byte) {
			chosen, err := n.cluster().Find(hashOf(data))
			must(n.t, err)
			must(n.t, n.cluster().Evict(context.Background(), cluster.Victim{Record: chosen, Limit: limit.BucketSize}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			dying, finder, holder, data := c.join(Options{}), c.join(Options{}), c.join(Options{}), blobData("a", 100)
			holder.put(data, by(alice))
			finder.follow()
			dying.intercept(func(r *http.Request) bool { return isPutOf(r, journalPrefix) }, refusal)
			wantErr(t, dying.Release(hashOf(data), alice), ErrUnavailable)
			notice(finder, data)
			finder.do(finder.cluster().PublishWorker)
			holder.follow().lists(Query{}).mustNotServe(data)
		})
	}
}

func TestBlobThatChangesDuringEachLookEndsRightInTheCatalog(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(Options{}), c.join(Options{}), blobData("a", 100)
	a.put(data, by(alice))
	b.put(data, by(bob))
	var changing atomic.Bool
	var looks atomic.Int64
	a.intercept(func(r *http.Request) bool {
		return r.URL.Query().Get("prefix") == keyOf(data, "") && !changing.Swap(true)
	},
		func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			answer := httptest.NewRecorder()
			server.ServeHTTP(answer, r)
			var err error
			switch looks.Add(1) {
			case 1:
				_, _, err = a.tryPut(data, "", by(Owner{7}))
			case 2:
				err = a.Remove(hashOf(data))
			}
			if changing.Store(false); err != nil {
				t.Error(err)
			}
			_, _ = answer.Body.WriteTo(w)
		})
	a.follow().lists(Query{}).trim().lists(Query{}).mustNotServe(data)
	c.hasObjects()
}

func TestUploadDoesNotKeepAskingForAJournalThatIsRefused(t *testing.T) {
	c := newCluster(t)
	a := c.join(Options{MaxBucketBytes: 150})
	a.put(blobData("a", 100), by(alice))
	var polls atomic.Int64
	a.intercept(func(r *http.Request) bool { return r.URL.Query().Get("prefix") == journalPrefix && polls.Add(1) > 1 }, refusal)
	a.put(blobData("b", 100), by(alice))
	if polls.Load() > 4 {
		t.Fatalf("it polled %d times", polls.Load())
	}
}

func TestBlockWhoseAnswerWasLostHoldsOnItsOwnNodeToo(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(Options{}), c.join(Options{}), blobData("a", 100)
	a.put(data, by(alice))
	a.intercept(func(r *http.Request) bool { return isPutOf(r, blocksPrefix) },
		func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			server.ServeHTTP(httptest.NewRecorder(), r)
			refuse(w)
		})
	_, err := a.Block(hashOf(data), Decision{}, false)
	wantErr(t, err, ErrUnavailable)
	a.do(a.cluster().PublishWorker).follow().mustNotServe(data)
	b.follow().mustNotServe(data)
}

func TestSyncToASecondBucketCopiesTheDenylistAgain(t *testing.T) {
	first := newCluster(t)
	server := gateway.Start(t)
	second := &testCluster{server, t, first.clock, gateway.Open(t, server.URL, 0)}
	local, bad := newRig(t, Options{}), blobData("bad", 100)
	local.put(bad, by(alice))
	_, err := local.Block(hashOf(bad), Decision{}, false)
	must(t, err)
	must(t, local.Ban(bob, Decision{}))
	must(t, local.Close())
	equal(t, first.sync(local.options.Path).Bars, 2)
	equal(t, second.sync(local.options.Path).Bars, 2)
	for _, n := range []*node{second.join(Options{Path: local.options.Path}), second.join(Options{})} {
		equal(t, n.Blocked(hashOf(bad)) && n.Banned(bob), true)
	}
}
