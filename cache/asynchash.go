package cache

import (
	"hash"
	"slices"
	"sync"
)

const (
	// inlineHashBytes is how much of a blob is hashed as it is written. A small one gains nothing from a second core.
	inlineHashBytes = 1 << 20
	// A write under minSideBytes comes from a slow sender, or is not worth a goroutine.
	minAsyncBytes  = 32 << 10
	hashBufferSize = 256 << 10
	// maxHashBuffers is for the whole store, and maxSideLag for one blob.
	maxHashBuffers, maxPendingBuffers = 32, 16
)

// hashBuffers lends the memory in which bytes wait to be hashed.
type hashBuffers struct {
	// inUse has a token for each block that is in use.
	inUse chan struct{}
	pool  sync.Pool
}

func newHashBuffers() *hashBuffers {
	return &hashBuffers{inUse: make(chan struct{}, maxHashBuffers), pool: sync.Pool{New: func() any { return new([hashBufferSize]byte) }}}
}

// asyncHasher hashes a copy of the bytes on another core, while its caller receives and writes the next.
// It has a goroutine only for each block that is waiting, so a sender that pauses holds nothing.
type asyncHasher struct {
	hash    hash.Hash
	buffers *hashBuffers
	added   int64
	// pending are closed in turn, as their blocks are hashed.
	pending []chan struct{}
}

func (h *asyncHasher) add(p []byte) {
	for part := range slices.Chunk(p, hashBufferSize) {
		if h.added += int64(len(part)); h.added <= inlineHashBytes || !h.addAsync(part) {
			h.wait(0)
			h.hash.Write(part)
		}
	}
}

func (h *asyncHasher) addAsync(part []byte) bool {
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

func (h *asyncHasher) isIdle() bool {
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

// wait returns once at most lag blocks are not yet hashed.
func (h *asyncHasher) wait(lag int) {
	if excess := len(h.pending) - lag; excess > 0 {
		<-h.pending[excess-1]
		h.pending = slices.Delete(h.pending, 0, excess)
	}
}

func (h *asyncHasher) sum() Hash {
	h.wait(0)
	return Hash(h.hash.Sum(nil))
}
