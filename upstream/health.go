package upstream

import (
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

const (
	// A source that has failed failingStreak times in a row is asked last for failingTime.
	failingStreak = 3
	failingTime   = time.Minute
	// maxRest keeps a mistaken Retry-After from shutting a source out for good.
	maxRetryAfter = time.Hour

	maxHealthRecords = 4096
)

// Health is how one of the operator's servers has been answering.
type Health struct {
	// URL holds no credentials.
	URL string
	// State is "untried", "ok", "unsteady" after a failure, "failing" while the
	// server is asked last, or "resting" while its Retry-After lasts.
	State              string
	Requests, Failures int64
	// Latency is the time to an answer's headers, averaged over recent requests.
	Latency time.Duration
	// The times are zero where there is none.
	LastSuccess, LastFailure, RestingUntil time.Time
	LastError                              string
}

// Status is what a Fetcher tells anyone about itself. It leaves out the servers
// that clients named, which would show what they look at.
type Status struct {
	Mode     Mode
	MaxBytes int64
	Servers  []Health
}

// Status returns the settings, and the health of each of the operator's servers.
func (f *Fetcher) Status() Status {
	status := Status{Mode: f.options.Mode, MaxBytes: f.options.MaxBytes}
	for _, server := range f.options.Servers {
		report := f.healthOf(source{base: baseOf(server), pool: f.trusted}).report(f.options.Now())
		report.URL = redactURL(server)
		status.Servers = append(status.Servers, report)
	}
	return status
}

// health is what one source has done, whatever the blob.
type health struct {
	mu     sync.Mutex // guards all below
	stats  Health
	streak int
}

func (f *Fetcher) healthOf(from source) *health {
	return from.pool.health.getOrSet(from.base, &health{})
}

func (h *health) update(change func(*Health)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.stats)
}

func (h *health) report(now time.Time) Health {
	h.mu.Lock()
	defer h.mu.Unlock()
	report := h.stats
	if !now.Before(report.RestingUntil) {
		report.RestingUntil = time.Time{}
	}
	switch {
	case !report.RestingUntil.IsZero():
		report.State = "resting"
	case h.streak >= failingStreak && now.Before(report.LastFailure.Add(failingTime)):
		report.State = "failing"
	case h.streak > 0:
		report.State = "unsteady"
	case report.Requests > 0:
		report.State = "ok"
	default:
		report.State = "untried"
	}
	return report
}

func (h *health) failing(now time.Time) bool { return h.report(now).State == "failing" }

func (h *health) resting(now time.Time) bool { return !h.report(now).RestingUntil.IsZero() }

func (h *health) recordLatency(took time.Duration) {
	h.update(func(r *Health) {
		if r.Latency == 0 {
			r.Latency = took
		}
		r.Latency += (took - r.Latency) / 8
	})
}

// noteSuccess is for a whole, right answer, which a 404 is too.
func (f *Fetcher) recordSuccess(from source) {
	h := f.healthOf(from)
	h.update(func(r *Health) { r.LastSuccess, h.streak = f.options.Now(), 0 })
}

func (f *Fetcher) recordFailure(from source, err error) {
	if f.closing.Err() != nil {
		return
	}
	h, level := f.healthOf(from), zerolog.DebugLevel
	h.update(func(r *Health) {
		// Neither strangers' bad servers nor one that stays down may fill the log.
		if h.streak++; from.pool != f.guarded && h.streak <= failingStreak {
			level = zerolog.WarnLevel
		}
		r.Failures++
		r.LastFailure, r.LastError = f.options.Now(), safeMessage(err)
	})
	f.options.Log.WithLevel(level).Str("source", redactURL(from.url)).Err(err).Msg("an upstream did not give a blob")
}

// noteRetryAfter reads the header in either of its forms (RFC 9110, 10.2.3).
func (f *Fetcher) recordRetryAfter(from source, header string) {
	now := f.options.Now()
	var rest time.Duration
	if seconds, err := strconv.ParseUint(header, 10, 64); err == nil {
		rest = time.Duration(min(seconds, uint64(maxRetryAfter/time.Second))) * time.Second
	} else if date, err := http.ParseTime(header); err == nil {
		rest = min(date.Sub(now), maxRetryAfter)
	}
	if rest > 0 {
		f.healthOf(from).update(func(r *Health) { r.RestingUntil = now.Add(rest) })
	}
}
