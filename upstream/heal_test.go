package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// keptType is the type that is declared for uploads. No source declares it.
const keptType = "text/x-kept"

// upload stores a blob with a claim of each owner, and returns the path of its file.
func (r *rig) upload(data []byte, owners ...cache.Owner) string {
	r.t.Helper()
	for _, owner := range owners {
		w, err := r.store.Create()
		must(r.t, err)
		_, err = w.Write(data)
		must(r.t, err)
		_, _, err = w.Commit(hashOf(data), keptType, &cache.Claim{Owner: owner})
		must(r.t, errors.Join(err, w.Close()))
	}
	paths, err := filepath.Glob(filepath.Join(r.dir, testkit.ShardPath(data, "*")))
	must(r.t, err)
	return paths[0]
}

// damage uploads a blob, cuts its file short, and has the store find that. It returns the file's path.
func (r *rig) damage(data []byte, owners ...cache.Owner) string {
	r.t.Helper()
	path := r.upload(data, owners...)
	must(r.t, os.Truncate(path, int64(len(data)/2)))
	if _, err := r.store.Get(hashOf(data)); !errors.Is(err, cache.ErrNotFound) {
		r.t.Fatalf("a damaged blob gave %v", err)
	}
	return path
}

// awaitHealed waits until a blob is served again, and checks its bytes, its type and its owners.
func (r *rig) awaitHealed(data []byte, owners ...cache.Owner) {
	r.t.Helper()
	testkit.Eventually(r.t, "no blob is damaged", func() bool { return r.store.Stats().Damaged.Files == 0 })
	blob, err := r.store.Get(hashOf(data))
	must(r.t, err)
	defer blob.File.Close()
	if got, err := io.ReadAll(blob.File); err != nil || !bytes.Equal(got, data) || blob.Type != media.ChooseType(keptType, data) {
		r.t.Errorf("the healed blob has other bytes, or is %+v", blob.Info)
	}
	for _, owner := range owners {
		if len(r.ownedBy(owner)) == 0 {
			r.t.Errorf("%x has lost its claim", owner)
		}
	}
}

// lockedLog is a log that a test may read while it is written.
type lockedLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedLog) count(text string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), text)
}

// after answers 404 until ready is set, and then as next does.
func after(ready *atomic.Bool, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if ready.Load() {
			next(w, r)
		} else {
			http.NotFound(w, r)
		}
	}
}

func TestHealPassesWrongSourcesInEveryModeAndBeyondTheDownloadLimits(t *testing.T) {
	for _, mode := range []Mode{Proxy, RedirectOnly, RedirectAndCache} {
		longer := append(bytes.Repeat([]byte{0}, mib), large...)
		r := start(t, setup{
			Options: Options{Mode: mode, MaxBytes: 1000, MaxTempBytes: 1000},
			servers: handlers{
				origin.Lie(large), origin.Serve(longer), origin.OmitLength(origin.Serve(longer)), origin.OmitLength(origin.Serve(small)),
				origin.Status(500), origin.Hold(), origin.InTurn(origin.Cut(mib, origin.Hold(large)), origin.Hold(large)),
			},
		})
		r.damage(large, alice, bob)
		r.awaitHealed(large, alice, bob)
	}
}

func TestHealAsksOwnersServersLastAndBehindTheGuard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lists := &serverLists{servers: map[[32]byte][]string{}}
		r := start(t, setup{pipes: true, Options: Options{ServerLists: lists}, servers: handlers{origin.Hold(large)}})
		holder, empty := r.serve(origin.Hold(small)), r.serve(origin.Hold())
		var owners []cache.Owner
		for i := range 3 * maxAuthors {
			owners = append(owners, cache.Owner{1, byte(i)})
			for j := range MaxSources {
				lists.servers[owners[i]] = append(lists.servers[owners[i]], fmt.Sprintf("%s/%d", empty.URL, j))
			}
		}
		lists.servers[owners[len(owners)-1]] = []string{"not a server", holder.URL}

		r.damage(large, owners...)
		if r.awaitHealed(large, owners...); lists.lookUps.Load() > 0 {
			t.Error("a server list was looked up although the operator's server has the blob")
		}
		r.damage(small, owners...)
		r.awaitHealed(small, owners...)
		if holder.WasAsked(t, "GET"); len(empty.Asked()) != 3*MaxSources {
			t.Errorf("in three tries, the servers that all owners list got %d requests", len(empty.Asked()))
		}
	})

	log, private := &lockedLog{}, origin.Start(t, origin.Hold(small))
	lists := &serverLists{servers: map[[32]byte][]string{alice: {private.URL}}}
	r := start(t, setup{Options: Options{ServerLists: lists, AllowNets: []netip.Prefix{}, Log: zerolog.New(log)}})
	r.damage(small, alice)
	testkit.Eventually(t, "the refusal is logged", func() bool { return log.count("a source failed: its address is not public") == 1 })
	private.WasAsked(t)
}

func TestHealBacksOffWarnsOnceAndIgnoresTheNegativeCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ready atomic.Bool
		log := &lockedLog{}
		r := start(t, setup{
			pipes: true, Options: Options{Log: zerolog.New(log)}, store: cache.Options{CleanupInterval: never},
			servers: handlers{after(&ready, origin.Hold(small))},
		})
		r.misses(requestFor(small), "no upstream server has it") // for good, since the rig's clock stands still
		r.damage(small, alice)
		time.Sleep(3 * time.Hour)
		if asked := len(r.servers[0].Asked()); asked < 10 || asked > 16 || log.count("cannot heal") != 1 || log.count(testkit.Hex(small)) != 1 {
			t.Errorf("the server was asked %d times, and the log has %d warnings", asked, log.count("cannot heal"))
		}
		ready.Store(true)
		time.Sleep(maxHealWait)
		r.awaitHealed(small, alice)
	})
}

func TestHealBeginsAtTheStartAndNoticesARestoredFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, setup{pipes: true})
		r.Close()
		other := testkit.Bytes("other", 100)
		r.damage(small, alice)
		path := r.damage(other, bob)
		<-r.store.DamageFound() // as a restart would forget it
		r.Fetcher = New(r.store, Options{})
		time.Sleep(time.Minute)
		must(t, os.WriteFile(path, other, 0o644))
		time.Sleep(2 * time.Minute)
		if stats := r.store.Stats(); stats.Damaged.Files != 1 || stats.Healed != 1 {
			t.Errorf("got %+v", stats)
		}
	})
}

func TestHealDoesNotBringBackWhatWasRemovedMeanwhile(t *testing.T) {
	for name, remove := range map[string]func(*cache.Store) error{
		"deleted": func(s *cache.Store) error { return s.Release(hashOf(small), alice) },
		"blocked": func(s *cache.Store) error {
			_, err := s.Block(hashOf(small), cache.Decision{}, true)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				gate, log := make(chan struct{}), &lockedLog{}
				r := start(t, setup{pipes: true, Options: Options{Log: zerolog.New(log)}, servers: handlers{origin.Wait(gate, origin.Hold(small))}})
				r.damage(small, alice)
				awaitRequests(t, r.servers[0], 1)
				must(t, remove(r.store))
				close(gate)
				time.Sleep(time.Minute)
				r.keeps()
				if r.servers[0].WasAsked(t, "GET"); log.count("cannot heal") > 0 {
					t.Error("there was a warning")
				}
			})
		})
	}
}

func TestManyDamagedBlobsAreFetchedAFewAtATimeAndNotAllNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var blobs [][]byte
		for i := range maxHealWarnings + 5 {
			blobs = append(blobs, testkit.Bytes(fmt.Sprint(i), 100))
		}
		var ready atomic.Bool
		gate, log := make(chan struct{}), &lockedLog{}
		r := start(t, setup{pipes: true, Options: Options{Log: zerolog.New(log)}, servers: handlers{origin.Wait(gate, after(&ready, origin.Hold(blobs...)))}})
		for _, data := range blobs {
			r.damage(data, alice)
		}
		if time.Sleep(10 * time.Second); len(r.servers[0].Asked()) != maxHeals {
			t.Errorf("%d blobs were asked for at once", len(r.servers[0].Asked()))
		}
		close(gate)
		if time.Sleep(10 * time.Second); log.count("cannot heal") != maxHealWarnings || log.count("drupe verify") != 1 {
			t.Errorf("%d blobs were named", log.count("cannot heal"))
		}
		ready.Store(true)
		r.awaitHealed(blobs[0], alice)
		r.keeps(blobs...)
	})
}

func TestBlobsBeyondTheHealersRecordsShareABackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		oldest := testkit.Bytes("oldest", 100)
		var ready atomic.Bool
		r := start(t, setup{pipes: true, store: cache.Options{CleanupInterval: never}, servers: handlers{after(&ready, origin.Hold(oldest))}})
		r.Close()
		for _, data := range [][]byte{oldest, []byte("older"), []byte("newer"), []byte("newest")} {
			r.damage(data, alice)
			r.clock.Advance(time.Second)
		}
		r.closing, r.stop = context.WithCancel(t.Context())
		h := newHealer(r.Fetcher)
		h.maxRecords = 2
		r.healing.Go(h.run)
		if time.Sleep(time.Hour); len(r.servers[0].Asked()) != 4*11 {
			t.Errorf("the server was asked %d times", len(r.servers[0].Asked()))
		}
		ready.Store(true)
		time.Sleep(maxHealWait)
		if r.Close(); r.store.Stats().Healed != 1 || len(h.records) != 2 {
			t.Errorf("%d blobs were healed, and %d are recorded", r.store.Stats().Healed, len(h.records))
		}
	})
}

func TestHealGivesUpOnASourceThatNeverEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, setup{pipes: true, servers: handlers{origin.Pause(100, nil, origin.Hold(small)), origin.Hold(small)}})
		r.damage(small, alice)
		time.Sleep(2 * healTimeout)
		r.awaitHealed(small, alice)
	})
}

func TestAClientsFetchOrMirrorHealsToo(t *testing.T) {
	for name, ask := range map[string]func(*rig, *origin.Server){
		"fetch":  func(r *rig, holder *origin.Server) { r.gets(large, holder) },
		"mirror": func(r *rig, holder *origin.Server) { r.copies(r.mirrorOf(large, holder, bob)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, setup{store: cache.Options{ProtectUploads: true, MaxBytes: int64(len(large))}})
			r.damage(large, alice)
			ask(r, r.serve(origin.Hold(large)))
			r.awaitHealed(large, alice)
		})
	}
}
