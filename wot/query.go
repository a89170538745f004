package wot

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	// maxClockAhead is short, since an event from the future would beat its author's real ones until then.
	maxClockAhead = 15 * time.Minute
	// maxJunk and maxJunkBytes are what one round puts up with besides its answers.
	maxJunk      = 10000
	maxJunkBytes = 128 << 20
)

// errRoundOver is how a round ends well.
var errRoundOver = errors.New("the round is over")

var (
	rateLimitWords = regexp.MustCompile(`(?i)rate.?limit|too fast|slow down|too many (requests|concurrent)`)
	sizeWords      = regexp.MustCompile(`(?i)too (many|large|big|long)|exceed|limit|author|filter`)
)

// round is one query for a batch of slots, and the wait for its answers.
type round struct {
	*session
	batch   []slot
	deliver func(slot, *nostr.Event, int64) error

	subscription string
	asked        map[slot]bool
	answered     map[slot]version
	// ended is set if the relay said that it has sent all that it has.
	ended bool
	// complaint is what the relay last said that may explain its silence.
	complaint error
	notice    string

	junk, rejected int
	junkBytes      int64
}

// run may leave answers even when it fails.
func (r *round) run(ctx context.Context) (err error) {
	r.asked, r.answered = map[slot]bool{}, map[slot]version{}
	for _, s := range r.batch {
		r.asked[s] = true
	}
	defer func() { r.relay.count(len(r.answered), r.rejected) }()

	err = r.subscribe(ctx)
	silence := time.NewTimer(r.patience())
	defer silence.Stop()
	for err == nil {
		select {
		case m, open := <-r.socket.messages:
			if !open {
				return errHungUp
			}
			before, sawEOSE := len(r.answered), r.sawEOSE
			if err = r.handle(ctx, m); len(r.answered) > before || r.sawEOSE != sawEOSE {
				silence.Reset(r.patience())
			} else if r.junk, r.junkBytes = r.junk+1, r.junkBytes+m.size; r.junk > maxJunk || r.junkBytes > maxJunkBytes {
				return errFlooding
			}
		case <-silence.C:
			err = r.explainSilence()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if r.unsubscribe(ctx); errors.Is(err, errRoundOver) {
		return nil
	}
	return err
}

func (r *round) patience() time.Duration {
	switch t := r.relay.options.timing; {
	case len(r.answered) == len(r.asked):
		return t.grace
	case !r.sawEOSE && (len(r.answered) > 0 || r.endless):
		return t.quiet
	case r.forClients:
		return min(t.patience, t.lookUp)
	default:
		return t.patience
	}
}

func (r *round) explainSilence() error {
	switch {
	case len(r.answered) == len(r.asked): // too short a silence to learn from
		return errRoundOver
	case len(r.answered) == 0 && r.complaint != nil:
		return r.complaint
	case len(r.answered) == 0 && (r.sawEOSE || !r.sawEvent):
		return errSilent
	}
	r.endless = !r.sawEOSE
	return errRoundOver
}

// end doubts an empty answer that comes with a NOTICE, which is how khatru reports a failing database.
func (r *round) end() error {
	if len(r.answered) > 0 {
		r.greeting = r.notice
	} else if r.notice != "" && r.notice != r.greeting {
		return fmt.Errorf("%w: %s", errTroubled, quote(r.notice))
	}
	r.ended = true
	return errRoundOver
}

func (r *round) write(ctx context.Context, envelope nostr.Envelope) error {
	ctx, cancel := context.WithTimeout(ctx, r.relay.options.timing.patience)
	defer cancel()
	return r.socket.send(ctx, envelope)
}

// subscribe takes a new id each time, so that the end of an earlier query cannot pass for this one's.
func (r *round) subscribe(ctx context.Context) error {
	r.queries++
	r.subscription = strconv.Itoa(r.queries)
	return r.write(ctx, &nostr.ReqEnvelope{SubscriptionID: r.subscription, Filters: filtersFor(r.batch)})
}

// unsubscribe leaves a failure for the next query to meet.
func (r *round) unsubscribe(ctx context.Context) {
	_ = r.write(ctx, new(nostr.CloseEnvelope(r.subscription)))
}

func (r *round) handle(ctx context.Context, m message) error {
	switch m.label {
	case "EVENT":
		return r.take(m)
	case "EOSE":
		if r.sawEOSE = true; m.text(0) == r.subscription {
			return r.end()
		}
	case "CLOSED":
		if m.text(0) == r.subscription {
			return r.refused(m.text(1))
		}
	case "NOTICE":
		// It need not be about our query, so only a rate limit ends the wait.
		if r.notice, r.complaint = m.text(0), refusalFor(m.text(0)); errors.Is(r.complaint, errRateLimited) {
			return r.complaint
		}
	case "AUTH":
		return r.authenticate(ctx, m.text(0))
	case "OK":
		return r.authenticated(ctx, m)
	default:
		r.rejected++
	}
	return nil
}

// take makes the cheap checks first.
func (r *round) take(m message) error {
	event := new(nostr.Event)
	if event.UnmarshalJSON(m.fields[1]) != nil {
		r.rejected++
		return nil
	}
	s, ok := slotOf(event)
	held, again := r.answered[s]
	if again && !versionOf(event).replaces(held) {
		return nil
	}
	if ok = ok && r.asked[s] && int64(event.CreatedAt) <= r.relay.options.Now().Add(maxClockAhead).Unix(); ok {
		_, err := signed.Author(event)
		ok = err == nil
	}
	if !ok {
		r.rejected++
		return nil
	}
	r.answered[s], r.sawEvent = versionOf(event), true
	return r.deliver(s, event, m.size)
}

func refusalFor(reason string) error {
	cause := errRefused
	switch {
	case strings.HasPrefix(reason, "auth-required"):
		cause = errNeedsAuth
	case rateLimitWords.MatchString(reason):
		cause = errRateLimited
	case strings.HasPrefix(reason, "error:") && !sizeWords.MatchString(reason):
		cause = errTroubled
	}
	return fmt.Errorf("%w: %s", cause, quote(reason))
}

func (r *round) refused(reason string) error {
	refusal := refusalFor(reason)
	if errors.Is(refusal, errNeedsAuth) && !r.socket.authenticated {
		r.complaint = refusal // its challenge, or its verdict on our answer, may be on the way
		return nil
	}
	return refusal
}

// authenticate signs with a key made for this connection, which is enough for a
// relay that only wants someone to hold to its limits.
func (r *round) authenticate(ctx context.Context, challenge string) error {
	if r.socket.authID != "" {
		return nil
	}
	event := nostr.Event{
		Kind: nostr.KindClientAuthentication, CreatedAt: nostr.Timestamp(r.relay.options.Now().Unix()),
		Tags: nostr.Tags{{"relay", r.relay.url}, {"challenge", challenge}},
	}
	if err := event.Sign(nostr.GeneratePrivateKey()); err != nil {
		return err
	}
	r.socket.authID = event.ID
	return r.write(ctx, &nostr.AuthEnvelope{Event: event})
}

// authenticated asks again, since the relay may have dropped the query with or without a word.
func (r *round) authenticated(ctx context.Context, verdict message) error {
	switch {
	case r.socket.authenticated || r.socket.authID == "" || verdict.text(0) != r.socket.authID:
		return nil
	case string(verdict.fields[1]) != "true":
		return r.complaint // with none, the query may be answered anyway
	}
	r.socket.authenticated, r.complaint, r.notice = true, nil, ""
	r.unsubscribe(ctx)
	return r.subscribe(ctx)
}
