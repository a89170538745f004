package blob

import (
	"encoding/hex"
	"errors"
	"time"
)

// Decision says who imposed a block or a ban, when and why. Any of it may be unknown.
type Decision struct {
	By     Owner
	At     time.Time
	Reason string
}

// StoredDecision is a Decision as it is written in JSON, in the folder and in a bucket.
type StoredDecision struct {
	By     HexID  `json:"by"`
	At     int64  `json:"at"`
	Reason string `json:"reason,omitempty"`
}

// HexID is a hash or a public key that is written in JSON as 64 hex digits.
type HexID Owner

// MarshalText implements encoding.TextMarshaler.
func (o HexID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, o[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (o *HexID) UnmarshalText(text []byte) error {
	h, ok := ParseHash(string(text))
	if *o = HexID(h); !ok {
		return errors.New("not 64 hex digits")
	}
	return nil
}

// NewStoredDecision converts a Decision for storing. Its time is cut to whole seconds.
func NewStoredDecision(d Decision) StoredDecision {
	return StoredDecision{By: HexID(d.By), At: UnixExpiry(d.At), Reason: d.Reason}
}

// Decision converts a stored decision back.
func (n StoredDecision) Decision() Decision {
	d := Decision{By: Owner(n.By), Reason: n.Reason}
	if n.At != 0 {
		d.At = time.Unix(n.At, 0)
	}
	return d
}
