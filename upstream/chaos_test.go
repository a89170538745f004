package upstream

import (
	"bytes"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var chaosRuns = flag.Int("chaos", 25, "runs of TestManyClientsOfManySources")

// Each run draws sources, settings and clients from its number. Whatever the timing,
// no whole read is wrong, and a client that names only honest sources gets its bytes.
func TestManyClientsOfManySources(t *testing.T) {
	for run := range *chaosRuns {
		t.Run(fmt.Sprint(run), func(t *testing.T) { runChaos(t, rand.New(rand.NewPCG(uint64(run), 24242))) })
	}
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func unsteady(random *rand.Rand, data []byte) http.HandlerFunc {
	at := random.IntN(len(data))
	handler := origin.Serve(data)
	handler = pick(random, handler, handler, origin.OmitLength(handler), origin.IgnoreRange(handler), origin.Compress(data))
	return pick(random, handler, origin.Cut(at, handler), origin.Pause(at, nil, handler), origin.Drip(at, handler),
		origin.InTurn(origin.Cut(at, handler), handler), origin.Hang, http.NotFound, origin.Status(500))
}

func runChaos(t *testing.T, random *rand.Rand) {
	data := large[:pick(random, 50_000, mib, mib+1, 2*mib)]
	wrong := testkit.Bytes("wrong", len(data)+pick(random, 0, 0, -10, 10))
	s := pick(random, setup{}, setup{}, setup{}, setup{store: lowDisk}, setup{Options: Options{MaxTempBytes: mib + mib/2}})
	s.hedge, s.servers = brief, handlers{unsteady(random, data), origin.Serve(data)}
	honest, liar := origin.Start(t, unsteady(random, data)), origin.Start(t, pick(random, origin.Serve(wrong), unsteady(random, wrong)))
	r := start(t, s)

	var clients sync.WaitGroup
	for range 12 {
		hints := pick(random, nil, []*origin.Server{honest}, []*origin.Server{honest, liar}, []*origin.Server{liar})
		trusting := len(hints) > 0 && hints[len(hints)-1] == liar
		first, delay, ctx := int64(pick(random, 0, random.IntN(len(data)))), time.Duration(random.IntN(30))*time.Millisecond, r.ctx()
		clients.Go(func() {
			time.Sleep(delay)
			stream, err := r.Fetch(ctx, requestFor(data, hints...))
			var got []byte
			if err == nil {
				defer stream.Close()
				if info, _ := stream.Info(); info.Size <= first {
					first = 0
				}
				info, _ := stream.Info()
				got, err = io.ReadAll(stream.Open(first, info.Size-first))
			}
			right := bytes.Equal(got, data[first:])
			if err == nil && !right && first == 0 || !trusting && (err != nil || !right) {
				t.Errorf("a client with %d hints read %d bytes from %d, right: %v, then %v", len(hints), len(got), first, right, err)
			}
		})
	}
	clients.Wait()
	if blob, err := r.store.Get(hashOf(data)); err == nil {
		defer blob.File.Close()
		if kept, _ := io.ReadAll(blob.File); !bytes.Equal(kept, data) {
			t.Error("wrong bytes were kept")
		}
	}
}
