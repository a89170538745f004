package upstream

import (
	"bytes"
	"crypto/sha256"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

// maxScratchMemory bounds the bytes that one pool's scratches hold in memory.
const maxScratchMemory = 64 << 20

// scratch holds the bytes of a blob that is arriving: in a temp file, or in memory if the
// blob is small and the disk has no room. It charges the bytes to a budget until they are
// stored or dropped. ReadAt may be called during a Write, unless the bytes are in memory.
type scratch struct {
	store   *cache.Store
	pool    *pool
	budget  *limit.Budget
	client  limit.Client
	charged int64
	size    int64

	// writer is nil until the first write, and once the bytes are in memory.
	writer   *cache.Writer
	inMemory bool
	memory   []byte
}

func (f *Fetcher) newScratch(from source) *scratch {
	return &scratch{store: f.store, pool: from.pool, budget: &from.pool.temp, client: from.client}
}

// Write appends p, and creates the temp file at the first call. It returns ErrBusy if the
// budget is used up.
func (s *scratch) Write(p []byte) (n int, err error) {
	if s.writer == nil && !s.inMemory {
		if s.writer, err = s.store.Create(); err != nil {
			return 0, err
		}
	}
	if !s.budget.Reserve(s.client, int64(len(p))) {
		return 0, ErrBusy
	}
	s.charged += int64(len(p))
	if s.inMemory {
		s.memory = append(s.memory, p...)
	} else if _, err := s.writer.Write(p); err != nil {
		return 0, err
	}
	s.size += int64(len(p))
	return len(p), nil
}

// moveToMemory moves the bytes from the temp file into memory, where later writes go too,
// and charges them to the pool's memory budget. It must be called before anyone reads the
// scratch.
func (s *scratch) moveToMemory() error {
	held := make([]byte, s.size)
	if s.size > 0 {
		if _, err := s.writer.ReadAt(held, 0); err != nil {
			return err
		}
	}
	_ = s.Close()
	*s = scratch{budget: &s.pool.memory, client: s.client, inMemory: true}
	_, err := s.Write(held)
	return err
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
	head := make([]byte, min(s.size, media.HeadSize))
	n, _ := s.ReadAt(head, 0) // on a failure the declared type decides
	return head[:n]
}

// commit stores the bytes as the blob h: as an upload under claim or, if claim is nil, as
// a cached copy. The bool reports whether the blob is new. Bytes in memory cannot be
// stored, and give errNoRoom.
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

// commitCopy stores the bytes as a cached copy of an object in the bucket. Bytes in memory
// cannot be stored, and give errNoRoom.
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
	if s.refund(); s.writer != nil {
		err = s.writer.Close()
	}
	return err
}
