package wot

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"

	"github.com/coder/websocket"
	"github.com/nbd-wtf/go-nostr"
)

// maxMessageSize is the largest message from a relay that is parsed. It holds a list of
// about 28,000 follows.
const maxMessageSize = 2 << 20

// socket is one WebSocket connection to a relay. It replaces go-nostr's client, which has
// no cap on a message's size, races when it is closed, and cannot tell a dead relay from
// an empty one.
type socket struct {
	conn *websocket.Conn
	// messages is closed when the connection ends.
	messages chan message
	cancel   context.CancelFunc

	// authID is the id of the event that we sent in answer to the relay's challenge
	// (NIP-42), or "" before that.
	authID string
	// authenticated is set once the relay has accepted that event.
	authenticated bool
}

// message is one message from a relay: its label, such as EVENT, the next three elements
// of its array, and its size in bytes. The label is "" if the message is malformed or too
// large.
type message struct {
	label  string
	fields [3]json.RawMessage
	size   int64
}

// text returns a field as a string, or "" if it is missing or not a string.
func (m message) text(field int) (text string) {
	_ = json.Unmarshal(m.fields[field], &text)
	return text
}

// dial connects to the relay, without following redirects, and starts the goroutine that
// reads its messages. The connection lasts until it is closed or ctx ends.
func (r *relayClient) dial(ctx context.Context) (*socket, error) {
	dialling, cancel := context.WithTimeout(ctx, r.options.timing.timeout)
	defer cancel()
	conn, response, err := websocket.Dial(dialling, r.url, &websocket.DialOptions{
		HTTPHeader: http.Header{"User-Agent": {"Drupe"}},
		HTTPClient: &http.Client{
			Transport: &http.Transport{TLSHandshakeTimeout: r.options.timing.timeout, MaxIdleConnsPerHost: -1, MaxResponseHeaderBytes: 64 << 10},
			// Follow no redirect, or a relay could send us to any address, a private one too.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	})
	if err != nil {
		return nil, dialError(response, err)
	}
	conn.SetReadLimit(-1) // a limit would end the connection, so one large list would cost all those after it
	s := &socket{conn: conn, messages: make(chan message)}
	ctx, s.cancel = context.WithCancel(ctx)
	go s.read(ctx)
	return s, nil
}

// dialError turns a failure to connect into a relayError, which leaves out the URL and
// addresses that err holds.
func dialError(response *http.Response, err error) error {
	_, unresolved := errors.AsType[*net.DNSError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case response != nil:
		return relayError(fmt.Sprintf("it answered with status %d, and not as a relay", response.StatusCode))
	case unresolved:
		return relayError("its name does not resolve")
	case untrusted:
		return relayError("its certificate is not valid")
	case errors.Is(err, context.DeadlineExceeded):
		return errSilent
	}
	return errUnreachable
}

// read parses the relay's messages into s.messages until the connection or ctx ends, and
// then closes that channel. It discards whatever a message has beyond maxMessageSize, and
// stops if that excess reaches maxJunkBytes.
func (s *socket) read(ctx context.Context) {
	defer close(s.messages)
	var text bytes.Buffer
	for {
		_, body, err := s.conn.Reader(ctx)
		if err != nil {
			return
		}
		text.Reset()
		if _, err := text.ReadFrom(io.LimitReader(body, maxMessageSize)); err != nil {
			return
		}
		var excess int64
		if text.Len() == maxMessageSize {
			if excess, err = io.CopyN(io.Discard, body, maxJunkBytes); !errors.Is(err, io.EOF) {
				return
			}
		}
		m := parseMessage(text.Bytes())
		m.size += excess
		select {
		case s.messages <- m:
		case <-ctx.Done():
			return
		}
	}
}

// parseMessage splits a relay's JSON array into its label and raw fields. The label is "" if the
// text is malformed. It does not use nostr.ParseMessage, whose stack and memory grow with a
// message's depth and width. encoding/json bounds the depth, and skips the extra elements.
func parseMessage(text []byte) message {
	m := message{size: int64(len(text))}
	var parts [4]json.RawMessage
	if json.Unmarshal(text, &parts) == nil && json.Unmarshal(parts[0], &m.label) == nil {
		m.fields = [3]json.RawMessage(parts[1:])
	}
	return m
}

// send writes one message to the relay, and returns errHungUp if the write fails.
func (s *socket) send(ctx context.Context, envelope nostr.Envelope) error {
	text, err := envelope.MarshalJSON()
	if err == nil && s.conn.Write(ctx, websocket.MessageText, text) != nil {
		return errHungUp
	}
	return err
}

// close drops the connection without a closing handshake, and waits for the reading
// goroutine to end.
func (s *socket) close() {
	s.cancel()
	_ = s.conn.CloseNow()
	for open := true; open; {
		_, open = <-s.messages
	}
}
