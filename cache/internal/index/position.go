package index

import (
	"encoding/binary"
	"math"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// Position is a blob's key in a table that is ordered by time, and then by hash. Time is in
// Unix seconds in TableExpiry, and in nanoseconds elsewhere.
type Position struct {
	Time int64
	Hash blob.Hash
}

// End is a position after all that a table has.
var End = Position{Time: math.MaxInt64}

const positionSize = 8 + len(blob.Hash{})

// Key encodes the position as a table key, after a prefix that may be nil.
func (p Position) Key(prefix []byte) []byte {
	key := append(make([]byte, 0, len(prefix)+positionSize), prefix...)
	return append(binary.BigEndian.AppendUint64(key, uint64(p.Time)), p.Hash[:]...)
}

// PositionOfKey decodes the position at the end of a table key. For a key that is too short
// it returns the zero Position, which has no record.
func PositionOfKey(key []byte) Position {
	if len(key) < positionSize {
		return Position{}
	}
	key = key[len(key)-positionSize:]
	return Position{Time: int64(binary.BigEndian.Uint64(key)), Hash: blob.Hash(key[8:])}
}

// Before reports whether p sorts before other.
func (p Position) Before(other Position) bool {
	if p.Time != other.Time {
		return p.Time < other.Time
	}
	return string(p.Hash[:]) < string(other.Hash[:])
}
