package h2conn

import (
	"encoding/binary"
	"sync/atomic"
)

// allowanceBytes is how much each connection may hold whatever the Budget says.
const allowanceBytes = 128 << 10

// Budget bounds the bytes of request bodies that have arrived and that no handler has read yet.
//
// Flow control alone cannot do that. A window must be large for a distant client, and net/http
// reads a whole window into memory if the handler falls behind. Over the budget, a connection that
// holds more than its allowance is not read until its handlers catch up, so TCP holds the client
// back as it does with HTTP/1.1.
type Budget struct {
	// Bytes is the bound for all connections together.
	Bytes  int64
	unread atomic.Int64
}

// addUnread changes how many bytes the connection holds, which are never fewer than 0. The caller
// holds mu.
func (c *Conn) addUnread(bytes int64) {
	if bytes = max(bytes, -c.unread); bytes == 0 || c.closed {
		return
	}
	c.unread += bytes
	c.budget.unread.Add(bytes)
	c.hasRoom.Broadcast()
}

// awaitBudget waits until the connection may be read. It returns false once it is closed.
func (c *Conn) awaitBudget() (open bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.unread > allowanceBytes && c.budget.unread.Load() > c.budget.Bytes {
		c.hasRoom.Wait()
	}
	return !c.closed
}

// These sizes and types are from RFC 9113, sections 3.4, 4.1, 6.1 and 6.9.
const (
	prefaceBytes     = 24
	frameHeaderBytes = 9
	incrementBytes   = 4
	typeData         = 0
	typeWindowUpdate = 8
)

// flow is what some frames do to a connection's flow-control window. What a client has sent as
// data, less what the server has granted again, is what the server still holds.
type flow struct{ data, granted int64 }

// frameScanner follows the frames in one direction of a connection.
type frameScanner struct {
	// skip is how many bytes come before the next frame.
	skip int
	// start collects a frame's header, and the increment of a WINDOW_UPDATE. It has filled bytes.
	start  [frameHeaderBytes + incrementBytes]byte
	filled int
}

// scan takes the next bytes, and returns the sum of the frames whose start they complete.
func (s *frameScanner) scan(p []byte) (sum flow) {
	for len(p) > s.skip {
		p, s.skip = p[s.skip:], 0
		wanted := frameHeaderBytes
		if s.filled >= frameHeaderBytes {
			wanted = len(s.start)
		}
		n := copy(s.start[s.filled:wanted], p)
		if p, s.filled = p[n:], s.filled+n; s.filled < wanted {
			continue
		}
		length, kind, stream := int(binary.BigEndian.Uint32(s.start[:])>>8), s.start[3], binary.BigEndian.Uint32(s.start[5:])
		switch {
		case s.filled == len(s.start):
			sum.granted += int64(binary.BigEndian.Uint32(s.start[frameHeaderBytes:]))
			length = 0
		case kind == typeWindowUpdate && stream == 0 && length == incrementBytes:
			continue
		case kind == typeData:
			sum.data += int64(length)
		}
		s.skip, s.filled = length, 0
	}
	s.skip -= len(p)
	return sum
}
