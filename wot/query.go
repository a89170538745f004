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
	// maxClockAhead is how far in the future an event may be dated. It is short, since
	// such an event would beat its author's real ones until then.
	maxClockAhead = 15 * time.Minute
	// maxJunk and maxJunkBytes bound the messages that one query accepts besides the
	// events that it asked for.
	maxJunk      = 10000
	maxJunkBytes = 128 << 20
)

// errQueryDone is returned by a query's handlers to end it successfully. run turns it into
// nil.
var errQueryDone = errors.New("the query is over")

var (
	rateLimitWords = regexp.MustCompile(`(?i)rate.?limit|too fast|slow down|too many (requests|concurrent)`)
	sizeWords      = regexp.MustCompile(`(?i)too (many|large|big|long)|exceed|limit|author|filter`)
)

// query is one subscription (REQ) for a batch of lists, and the wait for the relay's
// events.
type query struct {
	*session
	batch []listRef
	// deliver is called with each verified event and its size on the wire.
	deliver func(listRef, *nostr.Event, int64) error

	subscription string
	asked        map[listRef]bool
	answered     map[listRef]version
	// complete is set if the relay said, by EOSE, that it has sent all that it has.
	complete bool
	// refusal is the relay's last NOTICE or demand for authentication, as an error. It is
	// returned if the relay then stays silent.
	refusal error
	// notice is the text of the last NOTICE.
	notice string

	junk, rejected int
	junkBytes      int64
}

// run subscribes, and handles messages until the relay has finished, refuses, falls
// silent, floods or hangs up. Even if it fails, the lists in q.answered have been
// delivered.
func (q *query) run(ctx context.Context) (err error) {
	q.asked, q.answered = map[listRef]bool{}, map[listRef]version{}
	for _, ref := range q.batch {
		q.asked[ref] = true
	}
	defer func() { q.relay.count(len(q.answered), q.rejected) }()

	err = q.subscribe(ctx)
	silence := time.NewTimer(q.silenceTimeout())
	defer silence.Stop()
	for err == nil {
		select {
		case m, open := <-q.socket.messages:
			if !open {
				return errHungUp
			}
			before, sawEOSE := len(q.answered), q.sawEOSE
			if err = q.handle(ctx, m); len(q.answered) > before || q.sawEOSE != sawEOSE {
				silence.Reset(q.silenceTimeout())
			} else if q.junk, q.junkBytes = q.junk+1, q.junkBytes+m.size; q.junk > maxJunk || q.junkBytes > maxJunkBytes {
				return errFlooding
			}
		case <-silence.C:
			err = q.handleSilence()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if q.unsubscribe(ctx); errors.Is(err, errQueryDone) {
		return nil
	}
	return err
}

// silenceTimeout returns how long to wait for the relay's next useful message, given what
// the relay has sent so far.
func (q *query) silenceTimeout() time.Duration {
	switch t := q.relay.options.timing; {
	case len(q.answered) == len(q.asked):
		return t.grace
	case !q.sawEOSE && (len(q.answered) > 0 || q.omitsEOSE):
		return t.noEOSETimeout
	case q.interactive:
		return min(t.timeout, t.lookUp)
	default:
		return t.timeout
	}
}

// handleSilence decides how a query ends when silenceTimeout has passed. It returns
// errQueryDone if the relay has sent events for this query, or has not refused it and
// seems never to send EOSE. Otherwise it returns the relay's refusal or errSilent.
func (q *query) handleSilence() error {
	switch {
	case len(q.answered) == len(q.asked): // too short a silence to learn from
		return errQueryDone
	case len(q.answered) == 0 && q.refusal != nil:
		return q.refusal
	case len(q.answered) == 0 && (q.sawEOSE || !q.sawEvent):
		return errSilent
	}
	q.omitsEOSE = !q.sawEOSE
	return errQueryDone
}

// handleEOSE ends the query as complete, with errQueryDone. An empty result that came with
// a NOTICE gives errRelayInternal instead, since that is how khatru reports a failing
// database, unless the same NOTICE has come with events before.
func (q *query) handleEOSE() error {
	if len(q.answered) > 0 {
		q.harmlessNotice = q.notice
	} else if q.notice != "" && q.notice != q.harmlessNotice {
		return fmt.Errorf("%w: %s", errRelayInternal, sanitize(q.notice))
	}
	q.complete = true
	return errQueryDone
}

// write sends one message to the relay, within timing.timeout.
func (q *query) write(ctx context.Context, envelope nostr.Envelope) error {
	ctx, cancel := context.WithTimeout(ctx, q.relay.options.timing.timeout)
	defer cancel()
	return q.socket.send(ctx, envelope)
}

// subscribe sends the REQ for the batch. It takes a new subscription id each time, so that
// the EOSE of an earlier query cannot be taken for this one's.
func (q *query) subscribe(ctx context.Context) error {
	q.queries++
	q.subscription = strconv.Itoa(q.queries)
	return q.write(ctx, &nostr.ReqEnvelope{SubscriptionID: q.subscription, Filters: filtersFor(q.batch)})
}

// unsubscribe sends CLOSE for the subscription. It ignores a failure, which the next query
// will meet.
func (q *query) unsubscribe(ctx context.Context) {
	_ = q.write(ctx, new(nostr.CloseEnvelope(q.subscription)))
}

// handle acts on one message from the relay. It returns nil to keep waiting, errQueryDone
// if the query has succeeded, and any other error if it has failed.
func (q *query) handle(ctx context.Context, m message) error {
	switch m.label {
	case "EVENT":
		return q.handleEvent(m)
	case "EOSE":
		if q.sawEOSE = true; m.text(0) == q.subscription {
			return q.handleEOSE()
		}
	case "CLOSED":
		if m.text(0) == q.subscription {
			return q.handleClosed(m.text(1))
		}
	case "NOTICE":
		// It need not be about our query, so only a rate limit ends the wait.
		if q.notice, q.refusal = m.text(0), refusalFor(m.text(0)); errors.Is(q.refusal, errRateLimited) {
			return q.refusal
		}
	case "AUTH":
		return q.handleAuth(ctx, m.text(0))
	case "OK":
		return q.handleOK(ctx, m)
	default:
		q.rejected++
	}
	return nil
}

// handleEvent delivers an event if it was asked for, is newer than any that this query has
// for its list, is not dated too far ahead, and is properly signed. The signature is
// checked last, as it costs most. An older event is ignored, and any other is counted as
// rejected.
func (q *query) handleEvent(m message) error {
	event := new(nostr.Event)
	if event.UnmarshalJSON(m.fields[1]) != nil {
		q.rejected++
		return nil
	}
	ref, ok := refOf(event)
	held, again := q.answered[ref]
	if again && !versionOf(event).replaces(held) {
		return nil
	}
	if ok = ok && q.asked[ref] && int64(event.CreatedAt) <= q.relay.options.Now().Add(maxClockAhead).Unix(); ok {
		_, err := signed.Author(event)
		ok = err == nil
	}
	if !ok {
		q.rejected++
		return nil
	}
	q.answered[ref], q.sawEvent = versionOf(event), true
	return q.deliver(ref, event, m.size)
}

// refusalFor classifies the text of a relay's CLOSED or NOTICE as errNeedsAuth,
// errRateLimited, errRelayInternal or errRefused, and wraps that error with the sanitized
// text.
func refusalFor(reason string) error {
	cause := errRefused
	switch {
	case strings.HasPrefix(reason, "auth-required"):
		cause = errNeedsAuth
	case rateLimitWords.MatchString(reason):
		cause = errRateLimited
	case strings.HasPrefix(reason, "error:") && !sizeWords.MatchString(reason):
		cause = errRelayInternal
	}
	return fmt.Errorf("%w: %s", cause, sanitize(reason))
}

// handleClosed returns the error for a subscription that the relay has closed. It returns
// nil, to keep waiting, if the relay wants authentication and the connection is not yet
// authenticated.
func (q *query) handleClosed(reason string) error {
	refusal := refusalFor(reason)
	if errors.Is(refusal, errNeedsAuth) && !q.socket.authenticated {
		q.refusal = refusal // its challenge, or its reply to our answer, may be on the way
		return nil
	}
	return refusal
}

// handleAuth answers the relay's first challenge on a connection (NIP-42). It signs with a
// key made for this connection, which is enough for a relay that only wants an identity to
// apply its limits to.
func (q *query) handleAuth(ctx context.Context, challenge string) error {
	if q.socket.authID != "" {
		return nil
	}
	event := nostr.Event{
		Kind: nostr.KindClientAuthentication, CreatedAt: nostr.Timestamp(q.relay.options.Now().Unix()),
		Tags: nostr.Tags{{"relay", q.relay.url}, {"challenge", challenge}},
	}
	if err := event.Sign(nostr.GeneratePrivateKey()); err != nil {
		return err
	}
	q.socket.authID = event.ID
	return q.write(ctx, &nostr.AuthEnvelope{Event: event})
}

// handleOK handles the relay's reply to our authentication, and ignores any other OK. If
// the relay accepted it, handleOK subscribes again, since the relay may have dropped the
// query, with or without saying so. If not, it returns any earlier refusal.
func (q *query) handleOK(ctx context.Context, m message) error {
	switch {
	case q.socket.authenticated || q.socket.authID == "" || m.text(0) != q.socket.authID:
		return nil
	case string(m.fields[1]) != "true":
		return q.refusal // nil keeps waiting, since the relay may answer the query anyway
	}
	q.socket.authenticated, q.refusal, q.notice = true, nil, ""
	q.unsubscribe(ctx)
	return q.subscribe(ctx)
}
