// Package traffic counts what the server does, for /_stats and /metrics. Counting allocates nothing.
package traffic

import (
	"sync/atomic"
	"time"
)

// Route is a kind of request, and a label of the metrics. The set is fixed, so that clients cannot
// add series.
type Route int

// The routes.
const (
	Other Route = iota
	Blob
	Upload
	Chunk
	Mirror
	List
	Delete
	Report
	Share
	routeCount
)

func (r Route) String() string {
	return [routeCount]string{"other", "blob", "upload", "chunk", "mirror", "list", "delete", "report", "share"}[r]
}

// statusCount is one more than the highest HTTP status that is counted apart.
const statusCount = 600

// bounds are the upper bounds of the histogram of request durations.
var bounds = [...]time.Duration{
	time.Millisecond, 5 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond,
	500 * time.Millisecond, 2500 * time.Millisecond, 10 * time.Second, time.Minute,
}

// Meter holds the server's counters, which start at zero when it is made. Its methods may be
// called concurrently.
type Meter struct {
	Started time.Time
	// Received counts the bytes of uploads and chunks. Sent counts the bytes of blobs served, and
	// SentFromStore the part of those that came from hits.
	Received, Sent Flow
	SentFromStore  atomic.Int64
	// Uploads counts acknowledged blobs, and Downloads the bodies of blobs that were sent to their end.
	Uploads, Downloads atomic.Int64
	Hits, Misses       atomic.Int64
	RateLimited        atomic.Int64
	Connections        atomic.Int64

	routes [routeCount]routeCounts
}

// routeCounts holds one route's requests by status and by duration.
type routeCounts struct {
	statuses [statusCount]atomic.Uint64
	buckets  [len(bounds) + 1]atomic.Uint64
	// microseconds is the sum of the durations. In nanoseconds, a busy server's long transfers would
	// overflow it within months.
	microseconds atomic.Int64
}

// NewMeter returns a meter that reads the time from now, which is time.Now or a test's clock.
func NewMeter(now func() time.Time) *Meter {
	m := &Meter{Started: now()}
	elapsed := func() time.Duration { return max(now().Sub(m.Started), 0) }
	m.Received.elapsed, m.Sent.elapsed = elapsed, elapsed
	return m
}

// Answered counts a request whose response has ended, whole or not.
func (m *Meter) Answered(route Route, status int, took time.Duration) {
	counts, bucket := &m.routes[route], 0
	for bucket < len(bounds) && took > bounds[bucket] {
		bucket++
	}
	counts.statuses[min(max(status, 0), statusCount-1)].Add(1)
	counts.buckets[bucket].Add(1)
	counts.microseconds.Add(took.Microseconds())
}

// Answers is a snapshot of one route's request counts. Seconds is the sum of the durations.
type Answers struct {
	Route    Route
	ByStatus map[int]uint64
	Count    uint64
	Seconds  float64
	// Within is a cumulative histogram: for each bound in seconds, how many requests took no longer.
	Within map[float64]uint64
}

// Answers returns a snapshot of the counts, with an entry for each route.
func (m *Meter) Answers() []Answers {
	all := make([]Answers, routeCount)
	for route := range routeCount {
		counts := &m.routes[route]
		a := Answers{Route: route, ByStatus: map[int]uint64{}, Within: map[float64]uint64{}, Seconds: float64(counts.microseconds.Load()) / 1e6}
		for status := range counts.statuses {
			if n := counts.statuses[status].Load(); n > 0 {
				a.ByStatus[status] = n
			}
		}
		for i := range counts.buckets {
			if a.Count += counts.buckets[i].Load(); i < len(bounds) {
				a.Within[bounds[i].Seconds()] = a.Count
			}
		}
		all[route] = a
	}
	return all
}
