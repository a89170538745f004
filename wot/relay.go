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
type relayClient struct {
	url     string
	options *Options

	mu     sync.Mutex // guards health
	health RelayStatus
}

func newRelayClient(address *url.URL, options *Options) *relayClient {
	name := url.URL{Scheme: address.Scheme, Host: address.Host}
	return &relayClient{url: address.String(), options: options, health: RelayStatus{URL: name.String(), State: "untried"}}
}

func (r *relayClient) status() RelayStatus {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.health
}

func (r *relayClient) count(events, rejected int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.health.Events += int64(events)
	r.health.Rejected += int64(rejected)
}

// noteOutcome logs only a change of state.
func (r *relayClient) recordOutcome(failure error) {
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
type relayError string

func (e relayError) Error() string { return string(e) }

const (
	errUnreachable   relayError = "it cannot be reached"
	errHungUp        relayError = "it hung up"
	errSilent        relayError = "it did not answer in time"
	errFlooding      relayError = "it floods the connection with what was not asked for"
	errRateLimited   relayError = "it limits the rate of queries"
	errNeedsAuth     relayError = "it serves only keys that it knows"
	errRelayInternal relayError = "it reports an error"
	errRefused       relayError = "it refused a query"
)

// quote makes a relay's own words fit to show.
func sanitize(text string) string { return ascii.Line(text, maxQuoteLength) }
