package cache

import (
	"errors"
	"path"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// storedBlock is a block as it is written in JSON in the folder.
type storedBlock struct {
	blob.StoredDecision
	// Discard says that the blob is removed, and not quarantined.
	Discard bool             `json:"discard,omitempty"`
	Blob    *quarantinedBlob `json:"held,omitempty"`
}

// quarantinedBlob is what the index knew of a blob when it went into quarantine, so that an
// unblock can restore it.
type quarantinedBlob struct {
	Type   string             `json:"type,omitempty"`
	Claims []quarantinedClaim `json:"claims,omitempty"`
}

// quarantinedClaim is a blob.StoredClaim in JSON.
type quarantinedClaim struct {
	Owner  blob.HexID `json:"owner"`
	Made   int64      `json:"made"`
	Expiry int64      `json:"expiry,omitempty"`
}

// recordFor returns a record with the saved type and claims of a quarantined blob. If none
// were saved, it has an anonymous claim with the expiry in the file's name, as an adopted
// file would.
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

// Block durably keeps a hash from being read, listed or stored. If the blob is held it goes
// into quarantine, which counts toward no limit. With discard it is deleted instead, from
// quarantine too.
func (s *Store) Block(h Hash, d Decision, discard bool) (Block, error) {
	return s.backend.block(h, d, discard)
}

// blockLocal saves a block in the folder, and quarantines or deletes the folder's file of
// the blob.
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
	// Save the block first. That hides the blob at once, and after a crash finishTakedowns does the rest.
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

// takeDown quarantines or deletes a blocked blob's files, as its block says. It queues a
// change even if the blob is not indexed, to come after a write that was admitted before
// the block. It does not wait for the index to be ready, since it needs to know no other
// blob. The caller holds blocksMu.
func (s *Store) takeDown(h Hash) error {
	return retryAfterRebuild(func() error {
		if _, err := s.find(h); err != nil {
			return err
		}
		return s.update(func(b *batch) error { return b.takeDown(h) })
	})
}

// takeDown deletes a blocked blob if its block says to. Otherwise it saves the blob's type
// and claims with the block, and moves its files into quarantine.
func (b *batch) takeDown(h Hash) error {
	r, err := b.AnyRecord(h)
	if err != nil || r == nil || r.State == blob.Deleted {
		return err
	}
	stored, err := b.store.blocks.Get(h)
	if err != nil {
		return err
	}
	b.files.SyncLater(path.Dir(r.Path()))
	if stored.Discard {
		return b.delete(r)
	}
	if r.State == blob.Missing || r.State == blob.Damaged {
		return nil // an unblock could not restore it from quarantine, and its claims would be lost
	}
	if stored.Blob == nil { // else r is of a file that came back, and the saved claims are better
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

// finishTakedowns takes down every blocked blob that is still indexed. It runs after a
// scan, for blocks that a crash cut short and for files that came from a backup.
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

// Unblock lifts a block, or returns ErrNotBarred, and reports whether the blob is served
// again. A quarantined blob comes back at the end of the queue with its type and claims. If
// those have all expired, it is removed. In a bucket it has kept its place in the queue.
func (s *Store) Unblock(h Hash) (restored bool, err error) {
	return s.backend.unblock(h)
}

// unblockLocal lifts a block that is kept in the folder, and restores the blob from quarantine.
// restored reports whether the blob is held again.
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
