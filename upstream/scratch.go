package upstream

import (
	"bytes"
	"crypto/sha256"
	"io"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

// maxScratchMemory bounds the bytes that one pool's scratches hold in memory.
const maxScratchMemory = 64 << 20

// scratch holds the bytes of a blob that is arriving: in a temp file, or in memory.
// It charges the bytes to a budget until they are dropped, or their file is stored.
// ReadAt may be called during a Write, unless the bytes are in memory.
type scratch struct {
	fetcher *Fetcher
	pool    *pool
	budget  *limit.Budget
	client  limit.Client
	charged int64
	size    int64

	// writer is nil until the first write, and once the bytes are in memory.
	writer   *cache.Writer
	inMemory bool
	memory   []byte
	// expected is the size that the source gave, or 0 or less if it gave none.
	expected int64
}

func (f *Fetcher) newScratch(from source) *scratch {
	return &scratch{fetcher: f, pool: from.pool, budget: &from.pool.temp, client: from.client}
}

// Write appends p, and creates the temp file at the first call. It returns ErrBusy if the
// budget is used up.
func (s *scratch) Write(p []byte) (n int, err error) {
	if s.writer == nil && !s.inMemory {
		if s.writer, err = s.fetcher.store.Create(); err != nil {
			return 0, err
		}
	}
	if !s.budget.Reserve(s.client, int64(len(p))) {
		return 0, ErrBusy
	}
	s.charged += int64(len(p))
	if s.inMemory {
		s.appendToMemory(p)
	} else if _, err := s.writer.Write(p); err != nil {
		return 0, err
	}
	s.size += int64(len(p))
	return len(p), nil
}

// appendToMemory appends p, and takes a larger buffer if need be. That has room for the expected size,
// as far as the bytes that have really come make it likely.
func (s *scratch) appendToMemory(p []byte) {
	if needed := len(s.memory) + len(p); needed > cap(s.memory) {
		room := max(needed, int(min(s.expected, int64(max(4*needed, copyBufferSize)))))
		larger := s.fetcher.buffers.Get(room)[:len(s.memory)]
		copy(larger, s.memory)
		s.fetcher.buffers.Put(s.memory)
		s.memory = larger
	}
	s.memory = append(s.memory, p...)
}

// move moves the bytes from the temp file into memory, or the other way, and later writes go there
// too. After an error they are where they were. It must be called before anyone reads the scratch.
func (s *scratch) move() error {
	moved := scratch{fetcher: s.fetcher, pool: s.pool, budget: &s.pool.temp, client: s.client, expected: s.expected}
	if !s.inMemory {
		moved.inMemory, moved.budget = true, &s.pool.memory
	}
	if s.size > 0 {
		if _, err := io.Copy(&moved, io.NewSectionReader(s, 0, s.size)); err != nil {
			_ = moved.Close()
			return err
		}
	}
	_ = s.Close()
	*s = moved
	return nil
}

func (s *scratch) ReadAt(p []byte, offset int64) (int, error) {
	if s.writer == nil {
		return bytes.NewReader(s.memory).ReadAt(p, offset)
	}
	return s.writer.ReadAt(p, offset)
}

// sum returns the SHA-256 of the bytes written so far.
func (s *scratch) sum() cache.Hash {
	if s.writer == nil {
		return sha256.Sum256(s.memory)
	}
	return s.writer.Sum()
}

// head returns the first bytes, for detecting the media type. After a read error it returns the
// bytes that it got, which may be none.
func (s *scratch) head() []byte {
	if s.inMemory {
		return s.memory[:min(len(s.memory), media.HeadSize)]
	}
	head := make([]byte, min(s.size, media.HeadSize))
	n, _ := s.ReadAt(head, 0) // on a failure the declared type decides
	return head[:n]
}

// commit stores the bytes as the blob h: as an upload under claim or, if claim is nil, as
// a cached copy. The bool reports whether the blob is new. The bytes must be in a file.
func (s *scratch) commit(h cache.Hash, declaredType string, claim *cache.Claim) (cache.Info, bool, error) {
	if s.writer == nil {
		return cache.Info{}, false, errNoRoom
	}
	info, created, err := s.writer.Commit(h, declaredType, claim)
	if err == nil {
		s.refund()
	}
	return info, created, err
}

// commitCopy stores the bytes as a cached copy of an object in the bucket. The bytes must be in a file.
func (s *scratch) commitCopy(object *cache.Object) error {
	if s.writer == nil {
		return errNoRoom
	}
	err := s.writer.CommitCopy(object)
	if err == nil {
		s.refund()
	}
	return err
}

// refund releases all that the scratch has charged to its budget.
func (s *scratch) refund() {
	s.budget.Release(s.client, s.charged)
	s.charged = 0
}

// Close refunds the budget, and removes the temp file unless it was committed.
func (s *scratch) Close() (err error) {
	s.fetcher.buffers.Put(s.memory)
	s.memory = nil
	if s.refund(); s.writer != nil {
		err = s.writer.Close()
	}
	return err
}
