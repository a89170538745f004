package cache

import "errors"

// blockNote is how a block is stored, with what the index knew of a quarantined blob.
type blockNote struct {
	decisionNote
	Discard bool      `json:"discard,omitempty"`
	Held    *heldNote `json:"held,omitempty"`
}

type heldNote struct {
	Type   string      `json:"type,omitempty"`
	Claims []claimNote `json:"claims,omitempty"`
}

type claimNote struct {
	Owner  hexOwner `json:"owner"`
	Made   int64    `json:"made"`
	Expiry int64    `json:"expiry,omitempty"`
}

// recordFor gives a file that the note does not know the claim that an adopted one gets.
func (n blockNote) recordFor(name suffix) record {
	if n.Held == nil {
		return record{claims: []claim{{expiry: name.expiry()}}}
	}
	r := record{mediaType: n.Held.Type}
	for _, c := range n.Held.Claims {
		r.claims = append(r.claims, claim{Owner(c.Owner), c.Made, c.Expiry})
	}
	return r
}

// Block durably keeps a hash from being read, listed or stored. If the blob is held
// it goes into quarantine, which counts toward no limit. With discard it is
// removed instead, also from there.
func (s *Store) Block(h Hash, d Decision, discard bool) (Block, error) {
	if s.remote == nil {
		return s.blockHere(h, d, discard)
	}
	quarantined, err := s.remote.block(h, d, discard)
	if err != nil {
		return Block{}, err
	}
	block := Block{Hash: h, Decision: d.note().decision()}
	if local, _ := s.find(h); local != nil || s.blocks.Has(h) { // from before the bucket
		block, err = s.blockHere(h, d, discard)
	}
	block.Quarantined = block.Quarantined || quarantined
	return block, err
}

func (s *Store) blockHere(h Hash, d Decision, discard bool) (Block, error) {
	s.moderating.Lock()
	defer s.moderating.Unlock()
	note, err := s.blocks.Get(h)
	if err != nil {
		return Block{}, err
	}
	if note.decisionNote, note.Discard = d.note(), discard; discard {
		note.Held = nil
	}
	// The note comes first. It hides the blob at once, and after a crash has the takedown finished.
	if err := s.blocks.Put(h, note); err != nil {
		return Block{}, noSpaceOr(err)
	}
	if err = s.takeDown(h); err == nil && discard {
		err = s.emptyQuarantine(h)
	}
	if err != nil {
		return Block{}, err
	}
	names, err := s.readQuarantine()
	return Block{h, note.decision(), len(names[h]) > 0}, err
}

// takeDown takes a blocked blob out of its shard. It queues even if the blob is not
// indexed, behind a write that was admitted before the block. It does not wait
// for the index, since it needs to know no other blob. The caller holds moderating.
func (s *Store) takeDown(h Hash) error {
	return onceMore(func() error {
		if _, err := s.find(h); err != nil {
			return err
		}
		return s.update(func(b *batch) error { return b.takeDown(h) })
	})
}

func (b *batch) takeDown(h Hash) error {
	r, err := b.record(h)
	if err != nil || r == nil {
		return err
	}
	note, err := b.store.blocks.Get(h)
	if err != nil {
		return err
	}
	if b.unsynced[shardDir(h[0])] = true; note.Discard {
		return b.remove(r)
	}
	if note.Held == nil { // else r is a file that came back, and knows less than the note
		note.Held = &heldNote{Type: r.mediaType}
		for _, c := range r.claims {
			note.Held.Claims = append(note.Held.Claims, claimNote{hexOwner(c.owner), c.made, c.expiry})
		}
		if err := b.store.blocks.Put(h, note); err != nil {
			return err
		}
	}
	return b.quarantine(r)
}

// finishTakedowns follows a scan. It is for blocks that a crash cut short, and for files from a backup.
func (s *Store) finishTakedowns() (err error) {
	s.moderating.Lock()
	defer s.moderating.Unlock()
	for _, h := range s.blocks.Keys() {
		if s.closing.Err() != nil {
			return errClosed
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
	switch err := s.liftInBucket(bar{id: h}); {
	case err == nil && !s.blocks.Has(h):
		return s.Holds(h), nil
	case err != nil && !errors.Is(err, ErrNotBarred):
		return false, err
	}
	return s.unblockHere(h)
}

func (s *Store) unblockHere(h Hash) (restored bool, err error) {
	s.moderating.Lock()
	defer s.moderating.Unlock()
	if !s.blocks.Has(h) {
		return false, ErrNotBarred
	}
	// A blob that cannot be moved is simply left where it belongs.
	stuck := s.takeDown(h) != nil
	note, err := s.blocks.Get(h)
	if err == nil {
		restored, err = s.bringBack(h, note)
	}
	if err == nil {
		err = s.blocks.Delete(h)
	}
	return restored || stuck && s.Holds(h), err
}
