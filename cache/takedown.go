package cache

import (
	"errors"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// storedBlock is how a block is stored, with what the index knew of a quarantined blob.
type storedBlock struct {
	blob.StoredDecision
	Discard bool             `json:"discard,omitempty"`
	Blob    *quarantinedBlob `json:"held,omitempty"`
}

type quarantinedBlob struct {
	Type   string             `json:"type,omitempty"`
	Claims []quarantinedClaim `json:"claims,omitempty"`
}

type quarantinedClaim struct {
	Owner  blob.HexID `json:"owner"`
	Made   int64      `json:"made"`
	Expiry int64      `json:"expiry,omitempty"`
}

// recordFor gives a file that the note does not know the claim that an adopted one gets.
func (n storedBlock) recordFor(name blob.Suffix) blob.Record {
	if n.Blob == nil {
		return blob.Record{Claims: []blob.StoredClaim{{Expiry: name.Expiry()}}}
	}
	r := blob.Record{MediaType: n.Blob.Type}
	for _, c := range n.Blob.Claims {
		r.Claims = append(r.Claims, blob.StoredClaim{Owner: Owner(c.Owner), Made: c.Made, Expiry: c.Expiry})
	}
	return r
}

// Block durably keeps a hash from being read, listed or stored. If the blob is held
// it goes into quarantine, which counts toward no limit. With discard it is
// removed instead, also from there.
func (s *Store) Block(h Hash, d Decision, discard bool) (Block, error) {
	return s.backend.block(h, d, discard)
}

func (s *Store) blockLocal(h Hash, d Decision, discard bool) (Block, error) {
	s.blocksMu.Lock()
	defer s.blocksMu.Unlock()
	stored, err := s.blocks.Get(h)
	if err != nil {
		return Block{}, err
	}
	if stored.StoredDecision, stored.Discard = blob.NewStoredDecision(d), discard; discard {
		stored.Blob = nil
	}
	// The note comes first. It hides the blob at once, and after a crash has the takedown finished.
	if err := s.blocks.Put(h, stored); err != nil {
		return Block{}, disk.WrapDiskFull(err)
	}
	if err = s.takeDown(h); err == nil && discard {
		err = s.emptyQuarantine(h)
	}
	if err != nil {
		return Block{}, err
	}
	names, err := s.readQuarantine()
	return Block{h, stored.Decision(), len(names[h]) > 0}, err
}

// takeDown takes a blocked blob out of its shard. It queues even if the blob is not
// indexed, behind a write that was admitted before the block. It does not wait
// for the index, since it needs to know no other blob. The caller holds moderating.
func (s *Store) takeDown(h Hash) error {
	return retryAfterRebuild(func() error {
		if _, err := s.find(h); err != nil {
			return err
		}
		return s.update(func(b *batch) error { return b.takeDown(h) })
	})
}

func (b *batch) takeDown(h Hash) error {
	r, err := b.Record(h)
	if err != nil || r == nil {
		return err
	}
	stored, err := b.store.blocks.Get(h)
	if err != nil {
		return err
	}
	if b.dirsToSync[blob.ShardDir(h[0])] = true; stored.Discard {
		return b.remove(r)
	}
	if stored.Blob == nil { // else r is a file that came back, and knows less than the note
		stored.Blob = &quarantinedBlob{Type: r.MediaType}
		for _, c := range r.Claims {
			stored.Blob.Claims = append(stored.Blob.Claims, quarantinedClaim{blob.HexID(c.Owner), c.Made, c.Expiry})
		}
		if err := b.store.blocks.Put(h, stored); err != nil {
			return err
		}
	}
	return b.quarantine(r)
}

// finishTakedowns follows a scan. It is for blocks that a crash cut short, and for files from a backup.
func (s *Store) finishTakedowns() (err error) {
	s.blocksMu.Lock()
	defer s.blocksMu.Unlock()
	for _, h := range s.blocks.Keys() {
		if s.closing.Err() != nil {
			return blob.ErrClosed
		}
		if r, _ := s.find(h); r != nil {
			err = errors.Join(err, s.takeDown(h))
		}
	}
	return err
}

// Unblock lifts a block, or returns ErrNotBarred. A quarantined blob comes back at the
// end of the queue with its type and claims. If those have all expired it is removed.
// In a bucket it has kept its place.
func (s *Store) Unblock(h Hash) (restored bool, err error) {
	return s.backend.unblock(h)
}

func (s *Store) unblockLocal(h Hash) (restored bool, err error) {
	s.blocksMu.Lock()
	defer s.blocksMu.Unlock()
	if !s.blocks.Has(h) {
		return false, ErrNotBarred
	}
	// A blob that cannot be moved is simply left where it belongs.
	stuck := s.takeDown(h) != nil
	stored, err := s.blocks.Get(h)
	if err == nil {
		restored, err = s.restoreFromQuarantine(h, stored)
	}
	if err == nil {
		err = s.blocks.Delete(h)
	}
	return restored || stuck && s.Holds(h), err
}
