package disk

import (
	"hash"
	"slices"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

const (
	// inlineHashBytes is how much of a blob is hashed on the writer's own goroutine. A small
	// blob gains nothing from a second core.
	inlineHashBytes = 1 << 20
	// minAsyncBytes is the smallest write that an idle hasher hands to another goroutine. A
	// smaller one comes from a slow sender, or is not worth the goroutine.
	minAsyncBytes  = 32 << 10
	hashBufferSize = 256 << 10
	// maxHashBuffers bounds the buffers in use by the whole store, and maxPendingBuffers those
	// of one blob.
	maxHashBuffers, maxPendingBuffers = 32, 16
)

// HashBuffers is the bounded pool of buffers in which bytes wait to be hashed. One serves
// all the AsyncHashers of a store.
type HashBuffers struct {
	// inUse has a token for each buffer that is in use.
	inUse chan struct{}
	pool  sync.Pool
}

// NewHashBuffers returns an empty pool.
func NewHashBuffers() *HashBuffers {
	return &HashBuffers{inUse: make(chan struct{}, maxHashBuffers), pool: sync.Pool{New: func() any { return new([hashBufferSize]byte) }}}
}

// InUse returns how many buffers hold bytes that are waiting to be hashed.
func (b *HashBuffers) InUse() int { return len(b.inUse) }

// AsyncHasher computes a SHA-256 on another core, from copies of the bytes, while its
// caller receives and writes the next ones. It has a goroutine only for each buffer that is
// waiting, so a sender that pauses holds nothing. One goroutine at a time may use it.
type AsyncHasher struct {
	hash    hash.Hash
	buffers *HashBuffers
	added   int64
	// pending has a channel for each buffer that was handed off, in order. Each is closed once
	// its buffer is hashed.
	pending []chan struct{}
}

// NewAsyncHasher continues the given hash. buffers may be nil if no more bytes will be added.
func NewAsyncHasher(state hash.Hash, buffers *HashBuffers) AsyncHasher {
	return AsyncHasher{hash: state, buffers: buffers}
}

// Flush returns once all added bytes are hashed and their buffers are given back.
func (h *AsyncHasher) Flush() { h.wait(0) }

// Add feeds bytes to the hash. The caller may reuse p at once.
func (h *AsyncHasher) Add(p []byte) {
	for part := range slices.Chunk(p, hashBufferSize) {
		if h.added += int64(len(part)); h.added <= inlineHashBytes || !h.addAsync(part) {
			h.wait(0)
			h.hash.Write(part)
		}
	}
}

// addAsync copies part and hashes it on a new goroutine, after the earlier parts. It
// returns false, having done nothing, if no buffer is free, or if part is small and the
// hasher is idle.
func (h *AsyncHasher) addAsync(part []byte) bool {
	if len(part) < minAsyncBytes && h.isIdle() {
		return false
	}
	h.wait(maxPendingBuffers - 1)
	select {
	case h.buffers.inUse <- struct{}{}:
	default:
		return false // so many are being hashed that no core is free
	}
	block, done := h.buffers.pool.Get().(*[hashBufferSize]byte), make(chan struct{})
	copied := block[:copy(block[:], part)]
	var earlier chan struct{}
	if len(h.pending) > 0 {
		earlier = h.pending[len(h.pending)-1]
	}
	h.pending = append(h.pending, done)
	go func() {
		defer close(done)
		if earlier != nil {
			<-earlier
		}
		h.hash.Write(copied)
		h.buffers.pool.Put(block)
		<-h.buffers.inUse
	}()
	return true
}

// isIdle reports whether all the buffers that were handed off have been hashed.
func (h *AsyncHasher) isIdle() bool {
	if len(h.pending) == 0 {
		return true
	}
	select {
	case <-h.pending[len(h.pending)-1]:
		return true
	default:
		return false
	}
}

// wait returns once at most lag buffers are not yet hashed.
func (h *AsyncHasher) wait(lag int) {
	if excess := len(h.pending) - lag; excess > 0 {
		<-h.pending[excess-1]
		h.pending = slices.Delete(h.pending, 0, excess)
	}
}

// Sum waits for the pending bytes, and returns the hash of all that were added.
func (h *AsyncHasher) Sum() blob.Hash {
	h.wait(0)
	return blob.Hash(h.hash.Sum(nil))
}
