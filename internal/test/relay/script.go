package relay

import (
	"context"
	"encoding/json"
	"net/http"
	"testing"

	"github.com/coder/websocket"
	"github.com/nbd-wtf/go-nostr"
)

// Query is one REQ message, which a scripted relay's test answers in any way it likes.
type Query struct {
	ID      string
	Filters nostr.Filters
	// Matches are the relay's events that an honest answer would have.
	Matches []nostr.Event

	ctx  context.Context
	conn *websocket.Conn
}

// Script runs a relay that calls answer for each query, one at a time on a connection.
func Script(t testing.TB, answer func(*Query), events ...nostr.Event) *Server {
	return start(t, events, func(s *Server) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			conn, err := websocket.Accept(w, r, nil)
			if err != nil {
				return
			}
			defer func() { _ = conn.CloseNow() }()
			for ctx := t.Context(); err == nil; {
				var text []byte
				_, text, err = conn.Read(ctx)
				if request, ok := nostr.ParseMessage(text).(*nostr.ReqEnvelope); ok {
					q := &Query{ID: request.SubscriptionID, Filters: request.Filters, ctx: ctx, conn: conn}
					for _, filter := range q.Filters {
						q.Matches = append(q.Matches, s.query(filter)...)
					}
					answer(q)
				}
			}
		})
	})
}

// SendText sends a text message, and reports whether the connection is still open.
func (q *Query) SendText(text string) bool {
	return q.conn.Write(q.ctx, websocket.MessageText, []byte(text)) == nil
}

// Send sends its arguments as a JSON array, and reports whether that worked.
func (q *Query) Send(parts ...any) bool {
	text, err := json.Marshal(parts)
	return err == nil && q.SendText(string(text))
}

// SendEvents sends events under the query's id.
func (q *Query) SendEvents(events ...nostr.Event) {
	for _, event := range events {
		q.Send("EVENT", q.ID, event)
	}
}

// Answer sends the matching events and then EOSE, as an honest relay does.
func (q *Query) Answer() {
	q.SendEvents(q.Matches...)
	q.Send("EOSE", q.ID)
}

// AnswerAfter waits until the gate is closed, and then calls Answer. It gives up when the test
// ends.
func (q *Query) AnswerAfter(gate <-chan struct{}) {
	select {
	case <-gate:
		q.Answer()
	case <-q.ctx.Done():
	}
}

// HangUp cuts the connection.
func (q *Query) HangUp() { _ = q.conn.CloseNow() }
