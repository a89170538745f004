package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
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
		uploader blob.Owner
		remove   func(*node, blob.Hash) error
		// overrules is set if the removal may rightly come second, and take the new claim too.
		overrules bool
	}{
		"another's delete": {bob, func(n *node, h blob.Hash) error { return n.release(h, alice) }, false},
		"its own delete":   {alice, func(n *node, h blob.Hash) error { return n.release(h, alice) }, true},
		"an admin's":       {bob, (*node).remove, true},
		"eviction": {bob, func(n *node, h blob.Hash) error {
			chosen, err := n.Find(h)
			return errors.Join(err, n.evict(context.Background(), victim{chosen, true}))
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			a, b := c.join(), c.join()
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
					_, _, err := a.tryUpload(data, by(alice))
					sides := [2]func() func() error{
						func() func() error {
							return onA.runUntil(data, order[0], func() error { return race.remove(a, hashOf(data)) })
						},
						func() func() error {
							return onB.runUntil(data, order[1], func() (err error) { _, created, err = b.tryUpload(data, by(race.uploader)); return err })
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

			fresh, owned := c.join(), map[blob.Hash]bool{}
			for _, h := range fresh.listed(&race.uploader) {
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
				claims += len(fresh.listed(&alice))
			}
			c.hasMetadata(claims)
			for _, n := range []*node{a, b} {
				equal(t, fmt.Sprint(n.follow().listed(nil)), fmt.Sprint(fresh.listed(nil)))
			}
		})
	}
}

func TestDeleteThatArrivesLateHitsNoLaterUpload(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(), c.join(), testkit.Bytes("a", 100)
	a.upload(data, by(alice))
	late := make(chan func(), 1)
	a.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method != http.MethodDelete || !strings.HasSuffix(r.URL.Path, keyOf(data, ".bin")) || len(late) > 0 {
			server.ServeHTTP(w, r)
			return
		}
		delayed := r.Clone(context.Background())
		late <- func() { server.ServeHTTP(httptest.NewRecorder(), delayed) }
		w.WriteHeader(http.StatusGatewayTimeout)
	})
	must(t, a.release(hashOf(data), alice))
	b.upload(data, by(bob))
	(<-late)()
	c.join().mustServe(data)
}

func TestNodeThatDiesAtAnyRequestLeavesNothingWrongAndInTimeNothingAtAll(t *testing.T) {
	c := newCluster(t)
	a, b := c.join(), c.join()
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
		b.upload(kept, by(alice))
		b.upload(kept, by(bob))
		b.upload(deleted, by(alice))
		for _, data := range [][]byte{kept, deleted} {
			left.Store(requests)
			_ = a.release(hashOf(data), alice)
		}
		left.Store(requests)
		if _, _, err := a.tryUpload(uploaded, by(alice)); err == nil {
			b.mustServe(uploaded)
		}
		shared, own = append(shared, kept), append(own, deleted, uploaded)
	}
	a.stop()

	for _, data := range append(own, shared...) { // none has become nobody's
		if err := b.release(hashOf(data), alice); errors.Is(err, blob.ErrNotOwner) != bytes.HasPrefix(data, []byte("kept")) && err != nil {
			t.Fatalf("%s: %v", data, err)
		}
	}
	for _, key := range c.Keys(metadataPrefix) {
		must(t, os.Chtimes(filepath.Join(c.Dir, key), time.Time{}, time.Now().Add(-2*garbageAge)))
	}
	fresh := c.join().lists(shared...)
	for _, data := range shared {
		fresh.mustServe(data)
	}
	equal(t, len(c.Blobs()), len(shared))
	c.hasMetadata(len(shared))
}
