//go:build linux

package bench

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
)

var baselineBinary = flag.String("baseline", "", "the absolute path of the drupe binary that BenchmarkBaseline compares with")

// BenchmarkBaseline compares this tree's hits with those of another binary, such as the last
// release's, in one interleaved run. It fails if a load is more than 5% slower.
func BenchmarkBaseline(b *testing.B) {
	if *baselineBinary == "" {
		b.Skip("it needs -baseline")
	}
	var t table
	defer func() { fmt.Printf("\n%s\n", &t) }()
	dir, baselineDir := b.TempDir(), b.TempDir()
	hits := writeHitSet(b, dir, func(stored string) error {
		linked := filepath.Join(baselineDir, stored)
		return errors.Join(os.MkdirAll(filepath.Dir(linked), 0o755), os.Link(filepath.Join(dir, stored), linked))
	})
	_, drupe := startDrupe(b, dir)
	baseline := launch.StartCommand(b, onCore(b, serverCore, launch.Command(*baselineBinary, baselineDir)))
	both := []benchServer{drupe, {"baseline", baseline.URL, baseline.Process.Pid}}
	for _, server := range both {
		awaitQuiet(b, server.pid)
	}
	compare := func(name, what string, l load, warming int) {
		b.Run(name, func(b *testing.B) {
			runs := runInterleaved(b, both, l, warming).runs
			// Each run is divided by its neighbour, since the machine's speed drifts by more than 5%.
			var ratios []float64
			for i, o := range runs[0] {
				ratios = append(ratios, o.rate()/runs[1][i].rate())
			}
			slices.Sort(ratios)
			quartiles := fmt.Sprintf("The ratio's quartiles are %.2f and %.2f", ratios[len(ratios)/4], ratios[len(ratios)*3/4])
			t.add(b, what, quartiles, "The baseline", median(ratios), atLeast(0.95))
		})
	}
	compare("4KiB", "GET 4 KiB", wrkLoad(b, hits.small), 1)
	compare("epoll-GET", "GET 4 KiB, epoll client", epollLoad("GET", hits.small, 200, smallBlob), 1)
	compare("epoll-HEAD", "HEAD, epoll client", epollLoad("HEAD", hits.small, 200, nil), 1)
	compare("256KiB", "GET 256 KiB", wrkLoad(b, hits.middling), 1)
	compare("4MiB", "GET 4 MiB", wrkLoad(b, hits.large), 1)
	compare("ranges", "1 MiB ranges of 1 GiB", wrkLoad(b, hits.ranges...), 1)
	compare("zipf", "50,000 of 16 KiB, Zipf 0.9", wrkLoad(b, hits.zipf...), warmingRuns)
}
