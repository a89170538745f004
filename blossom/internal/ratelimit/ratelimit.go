// Package ratelimit limits how many requests each client may make in a minute, and how many it may
// have in flight.
package ratelimit

import (
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/time/rate"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
)

const (
	// maxClients bounds the table of clients. Past it the least active clients are forgotten, and
	// so start afresh.
	maxClients = 1 << 16
	// MaxInFlight is how many requests one client may have unfinished. A rate alone does not bound
	// requests that never end. It is as many as a Drupe edge cache sends to one host.
	MaxInFlight = 256
)

// Allowance is one client's token bucket, and its count of requests in flight. The bucket holds a
// minute's requests, and refills evenly.
type Allowance struct {
	tokens   *rate.Limiter
	inFlight atomic.Int32
}

// Done ends a request that Limiter.Take let through.
func (a *Allowance) Done() { a.inFlight.Add(-1) }

// Limiter keeps an Allowance for each client. Its methods may be called concurrently.
type Limiter struct {
	perMinute int
	clients   *otter.Cache[netip.Prefix, *Allowance]
}

// New returns a Limiter that lets each client make perMinute requests a minute.
func New(perMinute int64) *Limiter {
	return &Limiter{
		perMinute: int(min(perMinute, math.MaxInt32)),
		clients: otter.Must(&otter.Options[netip.Prefix, *Allowance]{
			MaximumSize: maxClients,
			Executor:    func(upkeep func()) { upkeep() }, // so that it starts no goroutine
		}),
	}
}

// Take charges one request to the client, and returns the Allowance whose Done the caller must call
// when that request ends. Over either limit it charges nothing, and returns an error with status
// 429.
func (l *Limiter) Take(client netip.Prefix, now time.Time) (*Allowance, error) {
	perSecond := float64(l.perMinute) / time.Minute.Seconds()
	a, known := l.clients.GetIfPresent(client)
	if !known {
		a, _ = l.clients.SetIfAbsent(client, &Allowance{tokens: rate.NewLimiter(rate.Limit(perSecond), l.perMinute)})
	}
	tooManyInFlight := a.inFlight.Add(1) > MaxInFlight
	if !tooManyInFlight && a.tokens.AllowN(now, 1) {
		return a, nil
	}
	if a.inFlight.Add(-1); tooManyInFlight {
		return nil, httperr.New(http.StatusTooManyRequests, "this address has %d writes, misses and lists under way", MaxInFlight)
	}
	return nil, &httperr.Error{
		Status:     http.StatusTooManyRequests,
		Reason:     fmt.Sprintf("this address is over the limit of %d writes, misses and lists a minute", l.perMinute),
		RetryAfter: max(time.Duration((1-a.tokens.TokensAt(now))/perSecond*float64(time.Second)), time.Second),
	}
}
