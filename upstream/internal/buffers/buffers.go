// Package buffers reuses byte slices of up to 2 MiB. Allocating one for each fetched blob would keep
// the garbage collector running all the time.
package buffers

import (
	"math/bits"
	"sync"
)

// The capacities are powers of two, from 1<<minBits to 1<<maxBits.
const minBits, maxBits = 12, 21

// Pool holds slices that are not in use. The zero Pool is ready, and may be used concurrently.
type Pool struct{ bySize [maxBits + 1]sync.Pool }

// Get returns a slice of this length, with any contents.
func (p *Pool) Get(length int) []byte {
	class := max(bits.Len(uint(max(length, 1)-1)), minBits)
	if class > maxBits {
		return make([]byte, length)
	}
	if reused, ok := p.bySize[class].Get().(*[]byte); ok {
		return (*reused)[:length]
	}
	return make([]byte, length, 1<<class)
}

// Put takes back a slice from Get, which no one may use afterwards. It may be nil.
func (p *Pool) Put(buffer []byte) {
	if class := bits.Len(uint(cap(buffer))) - 1; class >= minBits && cap(buffer) <= 1<<maxBits {
		p.bySize[class].Put(&buffer)
	}
}
