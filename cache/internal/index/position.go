package index

import (
	"encoding/binary"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// Position is a blob's position in a bucket that is ordered by time.
type Position struct {
	Time int64
	Hash blob.Hash
}

const positionSize = 8 + len(blob.Hash{})

func (p Position) Key(prefix []byte) []byte {
	key := append(make([]byte, 0, len(prefix)+positionSize), prefix...)
	return append(binary.BigEndian.AppendUint64(key, uint64(p.Time)), p.Hash[:]...)
}

// PositionOfKey gives a zero place, which has no record, for a key that is too short.
func PositionOfKey(key []byte) Position {
	if len(key) < positionSize {
		return Position{}
	}
	key = key[len(key)-positionSize:]
	return Position{Time: int64(binary.BigEndian.Uint64(key)), Hash: blob.Hash(key[8:])}
}

func (p Position) Before(other Position) bool {
	if p.Time != other.Time {
		return p.Time < other.Time
	}
	return string(p.Hash[:]) < string(other.Hash[:])
}
