//go:build linux

package bench

import (
	"encoding/json"
	"flag"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var (
	runCount = flag.Int("rounds", 7, "how many runs BenchmarkTargets takes the median of")
	seconds  = flag.Int("seconds", 2, "how long each of its loads lasts")
)

const connections = 32

// outcome is the measurements of one run of a load.
type outcome struct {
	Requests, Seconds, Bytes, Errors float64
	// P99 is in microseconds.
	P99 float64
	cpu time.Duration
}

func (o outcome) rate() float64 { return o.Requests / o.Seconds }

// metric is a figure that is read from an outcome, and its unit.
type metric struct {
	of   func(outcome) float64
	unit string
}

var (
	requestRate = metric{outcome.rate, "/s"}
	tailLatency = metric{func(o outcome) float64 { return o.P99 }, " µs"}
	// cpuPerGiB is the server's CPU time for each GiB sent.
	cpuPerGiB = metric{func(o outcome) float64 { return o.cpu.Seconds() * 1000 / (o.Bytes / (1 << 30)) }, " ms/GiB"}
)

// load puts a server under load from the client's core.
type load func(b *testing.B, url string) outcome

// on runs the load against a server, and adds the server's CPU time. It stops the benchmark if any
// request failed.
func (l load) on(b *testing.B, server benchServer) outcome {
	before := cpuTime(b, server.pid)
	o := l(b, server.url)
	if o.cpu = cpuTime(b, server.pid) - before; o.Errors > 0 || o.Requests == 0 {
		b.Fatalf("%s gave %+v", server.name, o)
	}
	return o
}

// runClient runs a tool on the client's core, and returns its output.
func runClient(b *testing.B, name string, args ...string) string {
	said, err := onCore(b, clientCore, exec.Command(tool(b, name), args...)).CombinedOutput()
	if err != nil {
		b.Fatalf("%s: %v\n%s", name, err, said)
	}
	return string(said)
}

// wrkLoad returns a load in which wrk sends these GET requests in order. Each is a path, and
// perhaps a space and a Range.
func wrkLoad(b *testing.B, requests ...string) load {
	dir := b.TempDir()
	testkit.WriteFile(b, dir, "requests", []byte(strings.Join(requests, "\n")), time.Now())
	sent := map[string]int{} // each server's run goes on where its last one stopped
	return func(b *testing.B, url string) (o outcome) {
		said := runClient(b, "wrk", "-t1", "-c", fmt.Sprint(connections), "-d", fmt.Sprint(*seconds), "--timeout", "30",
			"-s", "testdata/load.lua", url, "--", filepath.Join(dir, "requests"), fmt.Sprint(sent[url]))
		testkit.Must(b, json.Unmarshal([]byte(said[max(strings.LastIndexByte(said, '{'), 0):]), &o))
		sent[url] += int(o.Requests)
		return o
	}
}
