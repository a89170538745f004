package scrub

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"math"
	"os"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// stateFile is the name of the saved state in the store's state folder. It holds a CRC-32 and then
// the state in JSON. Losing it only starts a new pass.
const stateFile = "scrub"

// state is how far the current pass has come. It does not hold the period, which may change from one
// start to the next.
type state struct {
	// Start is when the lowest hash was due, and Finished when the pass before this one ended.
	Start    time.Time `json:"start"`
	Finished time.Time `json:"finished,omitzero"`
	// From is the lowest hash that the pass has not dealt with, and Tries how often it has begun to
	// hash a blob of just that hash.
	From  blob.Hash `json:"from"`
	Tries int       `json:"tries"`

	// Checked is what the pass has hashed, Found counts the blobs that it found damaged, and Failed those
	// that it could not check.
	Checked blob.Usage `json:"checked"`
	Found   int64      `json:"found"`
	Failed  int64      `json:"failed"`
}

// readState returns the state in a file, or the zero state if the file is missing or damaged.
func readState(path string) (saved state) {
	data, err := os.ReadFile(path)
	if err != nil || len(data) < crc32.Size {
		return state{}
	}
	sum, text := binary.BigEndian.Uint32(data), data[crc32.Size:]
	if sum != crc32.ChecksumIEEE(text) || json.Unmarshal(text, &saved) != nil {
		return state{}
	}
	return saved
}

// encode returns the contents of the state file.
func (s state) encode() []byte {
	text, _ := json.Marshal(s) // it fails only for a year beyond 9999, and readState then starts anew
	return append(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(text)), text...)
}

// dueUpTo returns the highest hash that is due, or reports that the period is over and all are. If
// the pass is ahead of its schedule, because the clock went back or the period grew, it first moves
// the schedule so that the pass goes on from where it is.
func (s *state) dueUpTo(now time.Time, period time.Duration) (end blob.Hash, over bool) {
	if done := time.Duration(fractionOf(s.From) * float64(period)); now.Sub(s.Start) < done-time.Millisecond {
		s.Start = now.Add(-done)
	}
	due := max(float64(now.Sub(s.Start))/float64(period), 0)
	if due >= 1 {
		return end, true
	}
	binary.BigEndian.PutUint64(end[:], uint64(math.Ldexp(due, 64)))
	return end, false
}

// nextPass returns the state in which the next pass begins. That keeps to the schedule, so that each
// blob is due one period after it last was. After a long stop or a jump of the clock, though, only a
// tenth of the new pass is due at once, since the late pass has just done the work.
func (s state) nextPass(now time.Time, period time.Duration) state {
	next := state{Start: s.Start.Add(period), Finished: now}
	if earliest := now.Add(-period / 10); next.Start.Before(earliest) {
		next.Start = earliest
	}
	return next
}

// moveTo sets the position to a hash.
func (s *state) moveTo(h blob.Hash) {
	if h != s.From {
		s.From, s.Tries = h, 0
	}
}

// movePast sets the position to the hash that follows h. It returns false if h is the highest.
func (s *state) movePast(h blob.Hash) bool {
	for i := len(h) - 1; i >= 0; i-- {
		if h[i]++; h[i] != 0 {
			s.moveTo(h)
			return true
		}
	}
	return false
}

// fractionOf returns the part of all hashes that are below h, from 0 to 1.
func fractionOf(h blob.Hash) float64 {
	return math.Ldexp(float64(binary.BigEndian.Uint64(h[:])), -64)
}

func isBelow(a, b blob.Hash) bool { return bytes.Compare(a[:], b[:]) < 0 }
