package wot

import (
	"net/url"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/internal/ascii"
)

const maxQuoteLength = 120

// RelayStatus is how a relay has been doing.
type RelayStatus struct {
	// URL has no path or query, either of which may be a secret.
	URL string
	// State is "untried", "ok" or "failing".
	State string
	// Events counts what it sent that was asked for and verified, and Rejected all that was neither.
	Events, Rejected         int64
	LastSuccess, LastFailure time.Time
	LastError                string
}

// peer is one of the operator's relays.
type peer struct {
	url     string
	options *Options

	mu     sync.Mutex // guards health
	health RelayStatus
}

func newPeer(address *url.URL, options *Options) *peer {
	name := url.URL{Scheme: address.Scheme, Host: address.Host}
	return &peer{url: address.String(), options: options, health: RelayStatus{URL: name.String(), State: "untried"}}
}

func (r *peer) status() RelayStatus {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.health
}

func (r *peer) count(events, rejected int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.health.Events += int64(events)
	r.health.Rejected += int64(rejected)
}

// noteOutcome logs only a change of state.
func (r *peer) noteOutcome(failure error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	h, before := &r.health, r.health.State
	if failure == nil {
		h.State, h.LastSuccess = "ok", r.options.Now()
	} else {
		h.State, h.LastFailure, h.LastError = "failing", r.options.Now(), failure.Error()
	}
	switch log := &r.options.Log; {
	case h.State == before:
	case failure == nil:
		log.Info().Str("relay", h.URL).Str("state", h.State).Msg("a relay answers")
	default:
		log.Warn().Str("relay", h.URL).Str("state", h.State).Err(failure).Msg("a relay fails, and will be tried again")
	}
}

// fault is what a relay did wrong, in words that anyone may see.
type fault string

func (f fault) Error() string { return string(f) }

const (
	errUnreachable fault = "it cannot be reached"
	errHungUp      fault = "it hung up"
	errSilent      fault = "it did not answer in time"
	errFlooding    fault = "it floods the connection with what was not asked for"
	errRateLimited fault = "it limits the rate of queries"
	errNeedsAuth   fault = "it serves only keys that it knows"
	errTroubled    fault = "it reports an error"
	errRefused     fault = "it refused a query"
)

// quote makes a relay's own words fit to show.
func quote(text string) string { return ascii.Line(text, maxQuoteLength) }
