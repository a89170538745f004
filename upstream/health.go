package upstream

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

const (
	// A source that has failed failingStreak times in a row is asked last for failingTime.
	failingStreak = 3
	failingTime   = time.Minute
	// maxRetryAfter caps Retry-After, so that a mistaken one does not shut a source out
	// for good.
	maxRetryAfter = time.Hour

	maxHealthRecords = 4096
)

// Health is how one of the operator's servers has been answering.
type Health struct {
	// URL holds no credentials and no path, either of which may be a secret. If a path was left
	// out and another server has the same host, "#" and the server's position, from 1, follow.
	URL string
	// State is "untried", "ok", "unsteady" after a failure, "failing" while the
	// server is asked last, or "resting" while its Retry-After lasts.
	State              string
	Requests, Failures int64
	// Latency is the time to an answer's headers, averaged over recent requests.
	Latency time.Duration
	// LastSuccess, LastFailure and RestingUntil are each zero if there is no such time.
	LastSuccess, LastFailure, RestingUntil time.Time
	LastError                              string
}

// Status is a Fetcher's settings and its servers' health, fit to show to anyone. It leaves
// out the servers that clients named, which would show what those clients look at.
type Status struct {
	Mode     Mode
	MaxBytes int64
	Servers  []Health
}

// Status returns the settings, and the health of each of the operator's servers.
func (f *Fetcher) Status() Status {
	status := Status{Mode: f.options.Mode, MaxBytes: f.options.MaxBytes}
	for i, server := range f.options.Servers {
		report := f.healthOf(source{base: baseOf(server), pool: f.trusted}).report(f.options.Now())
		report.URL = f.publicName(i)
		status.Servers = append(status.Servers, report)
	}
	return status
}

// publicName returns the name under which anyone may see one of the operator's servers, as
// Health.URL describes it.
func (f *Fetcher) publicName(i int) string {
	server := f.options.Servers[i]
	if strings.Trim(server.Path, "/") == "" {
		return redactURL(server)
	}
	name := redactURL(&url.URL{Scheme: server.Scheme, Host: server.Host})
	for j, other := range f.options.Servers {
		if j != i && strings.EqualFold(other.Host, server.Host) {
			return name + "#" + strconv.Itoa(i+1)
		}
	}
	return name
}

// loggedURL returns a source's URL for the log, without the path of one of the operator's servers.
func (f *Fetcher) loggedURL(from source) string {
	for i, server := range f.options.Servers {
		if baseOf(server) == from.base {
			return strings.TrimRight(f.publicName(i), "/") + "/" + path.Base(from.url.Path)
		}
	}
	return redactURL(from.url)
}

// health is one server's record of successes and failures, over all blobs.
type health struct {
	mu    sync.Mutex // guards all below
	stats Health
	// streak counts the failures since the last success.
	streak int
}

// healthOf returns the health record of a source's server, and creates it if there is
// none.
func (f *Fetcher) healthOf(from source) *health {
	if known, ok := from.pool.health.get(from.base); ok {
		return known
	}
	return from.pool.health.getOrSet(from.base, &health{})
}

// update calls change on the statistics, with h.mu held.
func (h *health) update(change func(*Health)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.stats)
}

// report returns a copy of the statistics, with the State that they give at now.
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

// failing reports whether the server has lately failed so often that it is asked last.
func (h *health) failing(now time.Time) bool { return h.report(now).State == "failing" }

// resting reports whether the server's Retry-After still lasts.
func (h *health) resting(now time.Time) bool { return !h.report(now).RestingUntil.IsZero() }

// recordLatency adds one request's time to headers to the moving average.
func (h *health) recordLatency(took time.Duration) {
	h.update(func(r *Health) {
		if r.Latency == 0 {
			r.Latency = took
		}
		r.Latency += (took - r.Latency) / 8
	})
}

// recordSuccess records that a source answered completely and correctly, which ends its
// streak of failures. A 404 counts as a success.
func (f *Fetcher) recordSuccess(from source) {
	h := f.healthOf(from)
	h.update(func(r *Health) { r.LastSuccess, h.streak = f.options.Now(), 0 })
}

// recordFailure counts a failure in a source's health, and logs it. It does nothing once
// the Fetcher is closing.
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
	f.options.Log.WithLevel(level).Str("source", f.loggedURL(from)).Err(err).Msg("an upstream did not give a blob")
}

// abandonedKey is the key of a context's func() bool, which isAbandoned calls.
type abandonedKey struct{}

// watchClient wraps the context of a client's request. Once that context is cancelled, isAbandoned
// reports true for the result and for every context that derives from it.
func watchClient(ctx context.Context) context.Context {
	return context.WithValue(ctx, abandonedKey{}, func() bool { return errors.Is(ctx.Err(), context.Canceled) })
}

// isAbandoned reports whether work was cancelled because its clients left. Unlike a lost race, that
// does not count against a silent source, or any client could make a distant one look failing.
func isAbandoned(ctx context.Context) bool {
	abandoned, ok := ctx.Value(abandonedKey{}).(func() bool)
	return ok && abandoned()
}

// recordRetryAfter stops requests to a source for as long as its Retry-After header says,
// up to maxRetryAfter. The header may be seconds or a date (RFC 9110, 10.2.3).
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
