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
	// Events counts the events from the relay that were asked for and verified. Rejected
	// counts its malformed messages, and its events that were invalid or not asked for.
	Events, Rejected         int64
	LastSuccess, LastFailure time.Time
	LastError                string
}

// relayClient dials one of the operator's relays, and keeps its status. The relay's
// crawler and look-up worker both use it, each with its own connection.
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

// count adds to the relay's counts of accepted events and rejected messages.
func (r *relayClient) count(events, rejected int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.health.Events += int64(events)
	r.health.Rejected += int64(rejected)
}

// recordOutcome updates the relay's status after a run or a look-up. failure is nil for a
// success. It logs only when the state changes.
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

// relayError says what a relay did wrong, in words that are safe to show to anyone.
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

// sanitize makes text from a relay safe to show, as one short line of ASCII.
func sanitize(text string) string { return ascii.Line(text, maxQuoteLength) }
