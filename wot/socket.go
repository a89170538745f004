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

// maxMessageSize holds a list of about 28,000 follows.
const maxMessageSize = 2 << 20

// socket is one connection to a relay. go-nostr's own has no cap on a message's
// size, races when it is closed, and cannot tell a dead relay from an empty one.
type socket struct {
	conn *websocket.Conn
	// messages is closed when the connection ends.
	messages chan message
	cancel   context.CancelFunc

	// authID is that of our answer to the relay's challenge (NIP-42), once it has sent one.
	authID        string
	authenticated bool
}

// message has no label if it is malformed or too large.
type message struct {
	label  string
	fields [3]json.RawMessage
	size   int64
}

// text returns "" for a field that is no string.
func (m message) text(field int) (text string) {
	_ = json.Unmarshal(m.fields[field], &text)
	return text
}

func (r *relayClient) dial(ctx context.Context) (*socket, error) {
	dialling, cancel := context.WithTimeout(ctx, r.options.timing.timeout)
	defer cancel()
	conn, response, err := websocket.Dial(dialling, r.url, &websocket.DialOptions{
		HTTPHeader: http.Header{"User-Agent": {"Drupe"}},
		HTTPClient: &http.Client{
			Transport: &http.Transport{TLSHandshakeTimeout: r.options.timing.timeout, MaxIdleConnsPerHost: -1, MaxResponseHeaderBytes: 64 << 10},
			// Or a relay could send us to any address, a private one too.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	})
	if err != nil {
		return nil, dialError(response, err)
	}
	conn.SetReadLimit(-1) // which would end the connection, and so let one large list cost all those after it
	s := &socket{conn: conn, messages: make(chan message)}
	ctx, s.cancel = context.WithCancel(ctx)
	go s.read(ctx)
	return s, nil
}

// explainDial leaves out the URL and addresses that the error holds.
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

// parseMessage does not use nostr.ParseMessage, whose stack and memory grow with
// a message's depth and width. encoding/json bounds the one and skips the other.
func parseMessage(text []byte) message {
	m := message{size: int64(len(text))}
	var parts [4]json.RawMessage
	if json.Unmarshal(text, &parts) == nil && json.Unmarshal(parts[0], &m.label) == nil {
		m.fields = [3]json.RawMessage(parts[1:])
	}
	return m
}

func (s *socket) send(ctx context.Context, envelope nostr.Envelope) error {
	text, err := envelope.MarshalJSON()
	if err == nil && s.conn.Write(ctx, websocket.MessageText, text) != nil {
		return errHungUp
	}
	return err
}

// close does not wait for the relay to agree.
func (s *socket) close() {
	s.cancel()
	_ = s.conn.CloseNow()
	for open := true; open; {
		_, open = <-s.messages
	}
}
