package cache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// checkpoint stops the requests about one blob, once some of them have passed.
type checkpoint struct {
	left          atomic.Int64
	reached, open chan struct{}
}

// checkpoints has a node's, by the blob's hash.
type checkpoints struct{ sync.Map }

var anyHash = regexp.MustCompile(`[0-9a-f]{64}`)

func (c *checkpoints) hook(w http.ResponseWriter, r *http.Request, server http.Handler) {
	if found, ok := c.Load(anyHash.FindString(r.URL.Path + r.URL.Query().Get("prefix"))); ok {
		stop := found.(*checkpoint)
		left := stop.left.Add(-1)
		if left == -1 {
			close(stop.reached)
		}
		if left < 0 {
			<-stop.open
		}
	}
	server.ServeHTTP(w, r)
}

// runUntil starts work, and returns once it has made so many requests about a blob, or has ended.
func (c *checkpoints) runUntil(data []byte, requests int, work func() error) (finish func() error) {
	stop, ended := &checkpoint{reached: make(chan struct{}), open: make(chan struct{})}, make(chan struct{})
	stop.left.Store(int64(requests))
	c.Store(hashOf(data).String(), stop)
	var err error
	go func() {
		defer close(ended)
		err = work()
	}()
	select {
	case <-stop.reached:
	case <-ended:
	}
	return func() error {
		close(stop.open)
		<-ended
		return err
	}
}

// Each side is stopped before each of its requests in turn, while the other goes on.
func TestRemovalNeverLosesAnUploadThatRacesIt(t *testing.T) {
	for name, race := range map[string]struct {
		uploader Owner
		remove   func(*node, Hash) error
		// overrules is set if the removal may rightly come second, and take the new claim too.
		overrules bool
	}{
		"another's delete": {bob, func(n *node, h Hash) error { return n.Release(h, alice) }, false},
		"its own delete":   {alice, func(n *node, h Hash) error { return n.Release(h, alice) }, true},
		"an admin's":       {bob, (*node).Remove, true},
		"eviction": {bob, func(n *node, h Hash) error {
			chosen, err := n.cluster().Find(h)
			return errors.Join(err, n.cluster().Evict(context.Background(), cluster.Victim{Record: chosen, Limit: limit.BucketSize}))
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			a, b := c.join(Options{}), c.join(Options{})
			var onA, onB checkpoints
			a.tap.Set(onA.hook)
			b.tap.Set(onB.hook)
			var orders [][3]int
			for removal := 1; removal < 9; removal++ {
				for upload := 1; upload < 9; upload++ {
					orders = append(orders, [3]int{removal, upload, 0}, [3]int{removal, upload, 1})
				}
			}
			survivors := make([][]byte, len(orders))
			var racing sync.WaitGroup
			slots := make(chan struct{}, 4)
			for i, order := range orders {
				slots <- struct{}{}
				racing.Go(func() {
					defer func() { <-slots }()
					data, created := fmt.Append(nil, order), false
					_, _, err := a.tryPut(data, "", by(alice))
					sides := [2]func() func() error{
						func() func() error {
							return onA.runUntil(data, order[0], func() error { return race.remove(a, hashOf(data)) })
						},
						func() func() error {
							return onB.runUntil(data, order[1], func() (err error) { _, created, err = b.tryPut(data, "", by(race.uploader)); return err })
						},
					}
					first, second := sides[order[2]](), sides[1-order[2]]()
					if err = errors.Join(err, first(), second()); err != nil {
						t.Errorf("order %v: %v", order, err)
					}
					// A removal that has looked before the upload claimed comes first.
					if !race.overrules || created || order[2] == 0 || order[1] < 3 {
						survivors[i] = data
					}
				})
			}
			racing.Wait()

			fresh, owned := c.join(Options{}), map[Hash]bool{}
			for _, h := range fresh.listed(Query{Owner: &race.uploader}) {
				owned[h] = true
			}
			for i, data := range survivors {
				if data != nil && !owned[hashOf(data)] {
					t.Fatalf("order %v lost the upload", orders[i])
				} else if data != nil {
					fresh.mustServe(data)
				}
			}
			equal(t, len(c.Blobs()), len(owned))
			claims := len(owned)
			if race.uploader != alice {
				claims += len(fresh.listed(Query{Owner: &alice}))
			}
			c.hasMetadata(claims)
			for _, n := range []*node{a, b} {
				equal(t, fmt.Sprint(n.follow().listed(Query{})), fmt.Sprint(fresh.listed(Query{})))
			}
		})
	}
}

func TestNodeThatDiesAtAnyRequestLeavesNothingWrongAndInTimeNothingAtAll(t *testing.T) {
	c := newCluster(t)
	a, b := c.join(Options{}), c.join(Options{})
	var left atomic.Int64
	a.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if left.Add(-1) < 0 {
			refuse(w)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	var shared, own [][]byte
	for requests := range int64(12) {
		kept, deleted, uploaded := fmt.Append(nil, "kept", requests), fmt.Append(nil, "deleted", requests), fmt.Append(nil, "uploaded", requests)
		b.put(kept, by(alice))
		b.put(kept, by(bob))
		b.put(deleted, by(alice))
		for _, data := range [][]byte{kept, deleted} {
			left.Store(requests)
			_ = a.Release(hashOf(data), alice)
		}
		left.Store(requests)
		if _, _, err := a.tryPut(uploaded, "", by(alice)); err == nil {
			b.mustServe(uploaded)
		}
		shared, own = append(shared, kept), append(own, deleted, uploaded)
	}
	must(t, a.Close())

	for _, data := range append(own, shared...) { // none has become nobody's
		if err := b.Release(hashOf(data), alice); errors.Is(err, ErrNotOwner) != bytes.HasPrefix(data, []byte("kept")) && err != nil {
			t.Fatalf("%s: %v", data, err)
		}
	}
	for _, key := range c.Keys(metadataPrefix) {
		must(t, os.Chtimes(filepath.Join(c.Dir, key), time.Time{}, time.Now().Add(-2*cluster.GarbageAge)))
	}
	fresh := c.join(Options{}).lists(Query{}, shared...)
	for _, data := range shared {
		fresh.mustServe(data)
	}
	equal(t, len(c.Blobs()), len(shared))
	c.hasMetadata(len(shared))
}

// Each owner acts in order, on any node, while the others act on the same few blobs.
func TestNodesAgreeAfterManyOwnersHaveRaced(t *testing.T) {
	c := newCluster(t)
	busy := Options{pollInterval: 20 * time.Millisecond}
	nodes, blobs := []*node{c.join(busy), c.join(busy), c.join(busy)}, [][]byte{blobData("a", 10), blobData("b", 10), blobData("c", 10)}
	holds := make([]map[Hash]bool, 4)
	var owners sync.WaitGroup
	for i := range holds {
		holds[i] = map[Hash]bool{}
		owners.Go(func() {
			random, owner := rand.New(rand.NewPCG(8, uint64(i))), Owner{byte(i + 1)}
			for range 30 {
				n, data := nodes[random.IntN(len(nodes))], blobs[random.IntN(len(blobs))]
				var err error
				if h := hashOf(data); !holds[i][h] || random.IntN(4) == 0 {
					_, _, err = n.tryPut(data, "", c.expiring(owner, time.Duration(1+random.IntN(3))*time.Hour))
					holds[i][h] = true
				} else if _, _, err = n.read(data); err == nil {
					delete(holds[i], h)
					err = n.Release(h, owner)
				}
				if err != nil {
					t.Errorf("owner %d: %v", i, err)
				}
			}
		})
	}
	owners.Wait()
	fresh := c.join(Options{})
	for i, held := range holds {
		query := Query{Owner: &Owner{byte(i + 1)}}
		want := fresh.listed(query)
		equal(t, len(want), len(held))
		for _, n := range nodes {
			equal(t, fmt.Sprint(n.follow().listed(query)), fmt.Sprint(want))
		}
		for _, data := range blobs {
			if held[hashOf(data)] {
				fresh.mustServe(data)
				must(t, fresh.Release(hashOf(data), *query.Owner))
			}
		}
	}
	c.hasObjects()
	c.hasMetadata(0)
}
