package bench

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/pause"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var soakFor = flag.Duration("soak", 30*time.Second, "how long BenchmarkSoak runs")

const (
	soakStoreMB     = 64
	soakBlobs       = 4000
	soakClients     = 8
	slowConnections = 2000
	soakSamples     = 60
)

// The kinds of connection that do no real work.
const (
	idle = iota
	slowHeader
	slowBody
	slowReader
	slowKinds
)

// soakBlob returns the blob with number i, whose size is from 1 KiB to 4 MiB.
func soakBlob(i int) []byte { return testkit.Bytes(fmt.Sprint(i), 1<<(10+i%12)+i*37%(1<<(10+i%12))) }

// soak is the state of BenchmarkSoak. openings holds what each kind of slow connection sends
// first.
type soak struct {
	b               *testing.B
	server          *launch.Server
	source          string
	large           []byte
	openings        [slowKinds]string
	requests, moved atomic.Int64
}

// BenchmarkSoak runs a mixed load over a small store, beside connections that are idle or slow. It fails on a
// wrong byte or status, or if memory, goroutines or descriptors are a tenth higher in its last third than in its second.
func BenchmarkSoak(b *testing.B) {
	s := &soak{b: b, large: testkit.Bytes("for slow readers", 8<<20)}
	s.openings = [...]string{
		idle:       "HEAD / HTTP/1.1\r\nHost: x\r\n\r\n",
		slowHeader: "GET / HTTP/1.1\r\nHost: ",
		slowBody: "PUT /upload HTTP/1.1\r\nHost: x\r\nContent-Length: 1000000\r\nAuthorization: " +
			testkit.Key("slow").Token(time.Now(), "upload", testkit.Hex(nil)) + "\r\n\r\nx",
		slowReader: "GET /" + testkit.Hex(s.large) + " HTTP/1.1\r\nHost: x\r\n\r\n",
	}
	byHash, total := map[string]int{}, 0
	for i := range soakBlobs {
		data := soakBlob(i)
		byHash[testkit.Hex(data)], total = i, total+len(data)
	}
	// Not origin.Start, which would keep every request.
	listener := testkit.Listen(b)
	defer listener.Close()
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if i, ok := byHash[r.URL.Path[1:]]; ok {
				origin.Serve(soakBlob(i))(w, r)
			} else {
				origin.Serve(s.large)(w, r)
			}
		}))
	}()
	s.source = "http://" + listener.Addr().String()
	b.Logf("%d MB of blobs pass through a store of %d MB", total>>20, soakStoreMB)

	for b.Loop() {
		s.server = launch.Start(b, b.TempDir(), fmt.Sprint("MAX_TOTAL_SIZE=", soakStoreMB), "UPSTREAM_SERVERS="+s.source, "UPSTREAM_ALLOW_NETS=127.0.0.1")
		before := s.server.Metrics(b)
		ctx, stop := context.WithCancel(b.Context())
		var load sync.WaitGroup
		for i := range slowConnections {
			load.Go(func() {
				// Spread out, so that their time-outs are too.
				for wait := time.Duration(i) * *soakFor / slowConnections / 10; pause.For(ctx, wait) == nil; wait = time.Millisecond {
					s.holdConnection(ctx, i%slowKinds)
				}
			})
		}
		for i := range soakClients {
			load.Go(func() {
				for random := rand.New(rand.NewPCG(24242, uint64(i))); ctx.Err() == nil && !b.Failed(); {
					s.work(random, testkit.Key(fmt.Sprint("client ", i)))
				}
			})
		}
		var samples []map[string]float64
		for range soakSamples {
			time.Sleep(*soakFor / soakSamples)
			samples = append(samples, s.server.Metrics(b))
		}
		stop()
		load.Wait()
		s.checkSamples(before, samples)
	}
}

// checkSamples fails the benchmark if the server's resources grew during the load, or are not
// released after it.
func (s *soak) checkSamples(before map[string]float64, samples []map[string]float64) {
	b, last := s.b, samples[len(samples)-1]
	for _, name := range []string{"drupe_connections", "process_resident_memory_bytes", "go_memstats_next_gc_bytes", "go_goroutines", "process_open_fds"} {
		var medians []float64
		for third := range slices.Chunk(samples, len(samples)/3) {
			var values []float64
			for _, sample := range third {
				values = append(values, sample[name])
			}
			medians = append(medians, slices.Sorted(slices.Values(values))[len(values)/2])
		}
		b.Logf("%s: %.0f at the start, and medians of %.0f in each third", name, before[name], medians)
		if medians[2] > 1.1*medians[1] || name == "drupe_connections" && medians[2] < 0.99*slowConnections {
			b.Errorf("%s did not stay flat", name)
		}
	}
	b.Logf("%d requests, %d MB checked, %.0f evictions", s.requests.Load(), s.moved.Load()>>20, last[`drupe_evictions_total{reason="full"}`])
	s.server.Client.CloseIdleConnections()
	testkit.Eventually(b, "the server has let go of all but its idle connections to the source", func() bool {
		time.Sleep(100 * time.Millisecond)
		now := s.server.Metrics(b)
		return now["drupe_connections"] == 1 && now["process_open_fds"] < before["process_open_fds"]+100 &&
			now["go_goroutines"] < before["go_goroutines"]+200 && now["drupe_stored_bytes"] <= soakStoreMB<<20
	})
}

func (s *soak) expect(what string, got launch.Answer, statuses ...int) {
	if s.requests.Add(1); !slices.Contains(statuses, got.Status) {
		s.b.Errorf("%s got %v", what, got)
	}
}

func (s *soak) expectBytes(got launch.Answer, status int, want []byte) {
	if s.expect("a read", got, status); got.Status == status && !bytes.Equal(got.Body, want) {
		s.b.Errorf("a read got %d wrong bytes", len(got.Body))
	}
	s.moved.Add(int64(len(want)))
}

// work makes one random request, and checks its answer.
func (s *soak) work(random *rand.Rand, key testkit.Key) {
	data := soakBlob(random.IntN(soakBlobs >> (random.IntN(2) * 7))) // half of the time one of a few
	cut := 1 + random.IntN(len(data)-1)
	switch random.IntN(12) {
	case 0:
		s.expect("an upload", s.server.Put(key, data), 200, 201)
	case 1:
		// A repeat gets 200 for any chunk, unless its blob is evicted meanwhile. Then it starts again.
		for range 3 {
			s.expect("a chunk", s.server.Patch(key, data, cut, len(data)), 200, 204, 503)
			got := s.server.Patch(key, data, 0, cut)
			if s.expect("a chunk", got, 200, 204, 503); got.Status == 200 {
				return
			}
		}
		s.b.Error("a chunked upload did not finish")
	case 2:
		s.expect("a mirror", s.server.Mirror(key, data, s.source), 200, 201)
	case 3:
		s.expect("a delete", s.server.Delete(key, data), 204, 403, 404)
	case 4:
		s.expect("a list", s.server.Do("GET", "/list?limit=50", nil), 200)
	case 5, 6:
		s.expectBytes(s.server.Get(data, "Range", fmt.Sprintf("bytes=%d-", cut)), 206, data[cut:])
	default:
		s.expectBytes(s.server.Get(data), 200, data)
	}
}

// holdConnection keeps one connection until the server drops it: idle, or slow in its header, its
// body or its reading.
func (s *soak) holdConnection(ctx context.Context, kind int) {
	c, err := new(net.Dialer).DialContext(ctx, "tcp", strings.TrimPrefix(s.server.URL, "http://"))
	if err != nil {
		return
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { _ = c.Close() })()
	_, _ = io.WriteString(c, s.openings[kind])
	if kind == slowReader {
		s.readSlowly(ctx, c)
		return
	}
	for buffer := make([]byte, 1024); ; {
		_ = c.SetReadDeadline(time.Now().Add(5 * time.Second))
		if _, err := c.Read(buffer); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
		if kind != idle {
			_, _ = io.WriteString(c, "x")
		}
	}
}

func (s *soak) readSlowly(ctx context.Context, c net.Conn) {
	response, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		return
	}
	// It leaves before the rest fits into the sockets. The server would be done with it then, and the load would dip.
	for want := range slices.Chunk(s.large[:len(s.large)/4], 32<<10) {
		got := make([]byte, len(want))
		if _, err := io.ReadFull(response.Body, got); ctx.Err() == nil && (err != nil || !bytes.Equal(got, want)) {
			if !s.b.Failed() { // once is enough
				s.b.Errorf("a slow reader got status %d, and wrong bytes or %v", response.StatusCode, err)
			}
			return
		}
		if pause.For(ctx, 4*time.Second) != nil {
			return
		}
	}
}
