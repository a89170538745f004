//go:build linux

package proof

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var kills = flag.Int("kills", 10, "how many times the server is killed")

const (
	storeFiles = 60
	workers    = 6
	chunkCount = 4
)

// claimState is what the server's answers so far say of a claim. It is unknown after a request
// that got no answer.
type claimState int

const (
	absent claimState = iota
	acknowledged
	unknown
)

// history is all that one worker has done with one blob.
type history struct {
	seed   string
	size   int
	claims map[testkit.Key]claimState
	// mayBeUnowned is set after a fill, which leaves the blob with no owner.
	mayBeUnowned bool
	// placedFrom and placedBy are the ticks between which the blob took its place in the eviction
	// queue.
	placedFrom, placedBy int64
	lastTry              int64
	// chunks lists the acknowledged chunks of an unfinished upload. It is nil if there is no such
	// upload.
	chunks []int
}

func (h *history) data() []byte { return testkit.Bytes(h.seed, h.size) }

func (h *history) chunk(i int) (start, end int) {
	return i * h.size / chunkCount, (i + 1) * h.size / chunkCount
}

// killTest is the model of what the server must hold, which lasts across its kills. ticks is a
// logical clock.
type killTest struct {
	t      *testing.T
	server *launch.Server
	source *origin.Server
	ticks  atomic.Int64

	mu     sync.Mutex // guards the rest
	blobs  map[string]*history
	counts map[string]int
}

func (r *killTest) count(what string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.counts[what]++
}

// answered counts an answer, and reports whether its status is one of want. No answer means that
// the server was killed. Any other status fails the test.
func (r *killTest) answered(what string, got launch.Answer, want ...int) bool {
	switch {
	case got.Status == 0:
		r.count(what + " cut")
	case slices.Contains(want, got.Status):
		r.count(what + " answered")
	default:
		r.t.Errorf("%s got %v", what, got)
	}
	return slices.Contains(want, got.Status)
}

// store makes a request that claims the blob for key, records the result in h, and reports whether
// it was acknowledged.
func (r *killTest) store(h *history, what string, key testkit.Key, request func() launch.Answer) bool {
	began := r.ticks.Add(1)
	if h.claims[key] == unknown { // a retry gets the place that the first try may have taken
		began = h.lastTry
	}
	h.lastTry = began
	ok := r.answered(what, request(), 200, 201)
	if h.placedBy = r.ticks.Add(1); ok {
		h.claims[key], h.placedFrom, h.chunks = acknowledged, began, nil
	} else {
		h.claims[key] = unknown
	}
	return ok
}

// sendChunks sends the chunks that are not yet acknowledged, in the order given. It returns false
// if one gets no answer.
func (r *killTest) sendChunks(h *history, data []byte, order []int) bool {
	for _, i := range order {
		start, end := h.chunk(i)
		switch {
		case slices.Contains(h.chunks, i):
		case len(h.chunks) == chunkCount-1:
			return r.store(h, "last chunk", alice, func() launch.Answer { return r.server.Patch(alice, data, start, end) })
		case r.answered("chunk", r.server.Patch(alice, data, start, end), 204):
			h.chunks = append(h.chunks, i)
		default:
			return false
		}
	}
	return true
}

// exerciseBlob stores one new blob in a random way, and may then claim it for a second key and
// delete it. It returns false once the server is gone.
func (r *killTest) exerciseBlob(random *rand.Rand) (alive bool) {
	h := &history{seed: fmt.Sprint(random.Uint64()), size: 16 + random.IntN(1<<random.IntN(22)), claims: map[testkit.Key]claimState{}}
	data := h.data()
	r.mu.Lock()
	r.blobs[testkit.Hex(data)] = h
	r.mu.Unlock()
	switch random.IntN(4) {
	case 0:
		h.mayBeUnowned = true
		got := r.server.Do("GET", "/"+testkit.Hex(data)+"?xs="+r.source.URL, nil)
		if h.placedBy = r.ticks.Add(1); got.Status == 200 && !slices.Equal(got.Body, data) {
			r.t.Error("a fill gave wrong bytes")
		}
		return r.answered("fill", got, 200)
	case 1:
		h.chunks = []int{}
		alive = r.sendChunks(h, data, random.Perm(chunkCount))
	case 2:
		alive = r.store(h, "mirror", alice, func() launch.Answer { return r.server.Mirror(alice, data, r.source.URL) })
	default:
		// An expiry is in the file's name, so that later claims and deletes rename it.
		expiry := fmt.Sprint(time.Now().Add(24 * time.Hour).Unix())
		alive = r.store(h, "upload", alice, func() launch.Answer { return r.server.Put(alice, data, "X-Expiration", expiry) })
	}
	if alive && random.IntN(3) == 0 {
		alive = r.store(h, "upload", bob, func() launch.Answer { return r.server.Put(bob, data) })
	}
	for _, key := range []testkit.Key{bob, alice} {
		if alive && h.claims[key] == acknowledged && random.IntN(3) == 0 {
			h.claims[key] = unknown
			if alive = r.answered("delete", r.server.Delete(key, data), 204, 404); alive { // 404 if it was evicted
				h.claims[key] = absent
			}
		}
	}
	return alive
}

// wasEvicted reports whether eviction explains a missing blob: enough others came after it to fill
// the store, and none that came before it is left.
func (r *killTest) wasEvicted(h *history, listed map[string]int64) bool {
	later := 0
	for hash, other := range r.blobs {
		if _, left := listed[hash]; other.placedBy > h.placedFrom {
			later++
		} else if left {
			return false
		}
	}
	return later > storeFiles
}

// check compares a restarted server with the histories, and finishes the unfinished uploads.
func (r *killTest) check(folder string) {
	t := r.t
	listed := awaitAgreement(t, r.server, folder)
	owned := map[testkit.Key]map[string]int64{alice: r.server.Listed(t, alice), bob: r.server.Listed(t, bob)}
	if len(listed) > storeFiles {
		t.Fatalf("the store has %d files", len(listed))
	}
	for hash, h := range r.blobs {
		served, wanted, possible := serves(t, r.server, h.data()), false, h.mayBeUnowned
		isOwned := h.mayBeUnowned
		for key, list := range owned {
			_, has := list[hash]
			if claim := h.claims[key]; served && claim != unknown && has != (claim == acknowledged) {
				t.Fatalf("%s is in the list of %s: %t; its history is %+v", hash, key, has, h)
			}
			isOwned = isOwned || has
			wanted, possible = wanted || h.claims[key] == acknowledged, possible || h.claims[key] != absent
		}
		if _, isListed := listed[hash]; served != isListed || served && (!possible || !isOwned) || !served && wanted && !r.wasEvicted(h, listed) {
			t.Fatalf("%s is served: %t, and listed: %t; its history is %+v", hash, served, isListed, h)
		}
		if !served && wanted {
			r.count("evicted")
			clear(h.claims)
		}
	}
	r.mu.Lock()
	r.pruneHistories(listed)
	r.mu.Unlock()
	for _, h := range r.blobs {
		if h.chunks != nil {
			r.resume(h)
		}
	}
	if metrics := r.server.Metrics(t); metrics["drupe_missing_files"]+metrics["drupe_damaged_files"]+metrics["drupe_trash_files"] != 0 {
		t.Fatalf("blobs are missing, damaged or in the trash: %v", metrics)
	}
	parts, err := filepath.Glob(filepath.Join(folder, ".drupe/chunks/*.part"))
	if counted := r.server.Metrics(t)["drupe_unfinished_uploads"]; err != nil || len(parts) != 0 || counted != 0 {
		t.Fatalf("%g uploads are unfinished, with the files %v", counted, parts)
	}
}

// pruneHistories drops the histories that can no longer affect the check of a stored blob. The
// caller holds mu.
func (r *killTest) pruneHistories(listed map[string]int64) {
	oldest := r.ticks.Load()
	for hash := range listed {
		if h := r.blobs[hash]; h.placedFrom > 0 {
			oldest = min(oldest, h.placedFrom)
		}
	}
	for hash, h := range r.blobs {
		if _, held := listed[hash]; !held && h.placedBy < oldest && h.chunks == nil {
			delete(r.blobs, hash)
		}
	}
}

// resume finishes an upload without sending again any chunk that was acknowledged.
func (r *killTest) resume(h *history) {
	data := h.data()
	// A chunk whose answer was cut may be held too. If that was the last, the blob may be whole, and a retry must say so.
	for i := 0; i < chunkCount && h.claims[alice] != unknown; i++ {
		start, end := h.chunk(i)
		held := slices.ContainsFunc(strings.Split(r.server.Ranges(alice, data), ","), func(text string) bool {
			var first, last int
			_, err := fmt.Sscanf(text, "%d-%d", &first, &last)
			return err == nil && first <= start && end-1 <= last
		})
		if acked := slices.Contains(h.chunks, i); acked && !held {
			r.t.Fatalf("chunk %d of %s is lost", i, testkit.Hex(data))
		} else if held && !acked {
			h.chunks = append(h.chunks, i)
		}
	}
	if !r.sendChunks(h, data, []int{0, 1, 2, 3}) || h.claims[alice] != acknowledged {
		r.t.Fatalf("%s could not be resumed", testkit.Hex(data))
	}
	r.count("resumed")
}

func TestKillsLoseNothingAcknowledged(t *testing.T) {
	dir := t.TempDir()
	r := &killTest{t: t, blobs: map[string]*history{}, counts: map[string]int{}}
	r.source = origin.Start(t, func(w http.ResponseWriter, request *http.Request) {
		r.mu.Lock()
		h := r.blobs[request.URL.Path[1:]]
		r.mu.Unlock()
		if h != nil { // else the server that asked is gone
			origin.Serve(h.data())(w, request)
		}
	})
	random := rand.New(rand.NewPCG(24242, 0))
	for cycle := 0; !t.Failed(); cycle++ {
		r.server = launch.Start(t, dir, fmt.Sprint("MAX_TOTAL_FILES=", storeFiles), "FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED=public", "UPSTREAM_ALLOW_NETS=127.0.0.1")
		if r.check(filepath.Join(dir, "files")); cycle == *kills {
			break
		}
		var working sync.WaitGroup
		for worker := range workers {
			random := rand.New(rand.NewPCG(uint64(cycle), uint64(worker)))
			working.Go(func() {
				for r.exerciseBlob(random) {
				}
			})
		}
		time.Sleep(time.Duration(20+random.IntN(300)) * time.Millisecond)
		r.server.Kill()
		working.Wait()
	}
	for _, what := range []string{"upload answered", "delete answered", "fill answered", "evicted", "resumed"} {
		if r.counts[what] == 0 {
			t.Errorf("the load never came to %q", what)
		}
	}
	t.Logf("%d kills: %v", *kills, r.counts)
}
