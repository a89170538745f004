package cache

import (
	"cmp"
	"errors"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/ledger"
)

// Blocks on hashes and bans on owners. They are files of their own, and not in
// the index, so that rebuilding that lifts none of them.

func (s *Store) loadDenylist() (err error) {
	if s.blocks, err = ledger.Open[Hash, storedBlock](s.StatePath("blocks")); err == nil {
		s.bans, err = ledger.Open[Owner, blob.StoredDecision](s.StatePath("bans"))
	}
	return err
}

// checkDenylist refuses a banned owner, and a blob that is blocked whichever of these it is.
func (s *Store) checkDenylist(wanted *Claim, oneOf ...Hash) error {
	switch {
	case wanted != nil && wanted.Owner != (Owner{}) && s.Banned(wanted.Owner):
		return ErrBanned
	case len(oneOf) > 0 && !slices.ContainsFunc(oneOf, func(h Hash) bool { return !s.Blocked(h) }):
		return ErrBlocked
	}
	return nil
}

// Ban is a ban that is in force.
type Ban struct {
	Owner Owner
	Decision
}

// Ban refuses an owner new claims, durably. The claims that it has stay.
func (s *Store) Ban(owner Owner, d Decision) error {
	if s.remote != nil {
		return s.remote.deny(s.closing, denyEntry{true, owner}, denyObject{StoredDecision: blob.NewStoredDecision(d)})
	}
	return disk.WrapDiskFull(s.bans.Put(owner, blob.NewStoredDecision(d)))
}

// Unban lifts a ban, or returns ErrNotBarred.
func (s *Store) Unban(owner Owner) error {
	err := s.liftInBucket(denyEntry{true, owner})
	if (err == nil || errors.Is(err, ErrNotBarred)) && s.bans.Has(owner) {
		return s.bans.Delete(owner)
	}
	return err
}

func (s *Store) liftInBucket(entry denyEntry) error {
	if s.remote == nil {
		return ErrNotBarred
	}
	return s.remote.undeny(s.closing, entry)
}

// Banned does not touch the disk.
func (s *Store) Banned(owner Owner) bool {
	return s.bans.Has(owner) || s.remote.denies(denyEntry{true, owner})
}

// Bans returns every ban, newest first.
func (s *Store) Bans() ([]Ban, error) {
	shared, err := s.remote.listDenylist(true)
	if err != nil {
		return nil, err
	}
	bans, err := s.localBans()
	bans = slices.DeleteFunc(bans, func(b Ban) bool { _, twice := shared[b.Owner]; return twice })
	for owner, object := range shared {
		bans = append(bans, Ban{owner, object.Decision()})
	}
	slices.SortFunc(bans, func(a, b Ban) int { return cmp.Or(b.At.Compare(a.At), slices.Compare(a.Owner[:], b.Owner[:])) })
	return bans, err
}

func (s *Store) localBans() (bans []Ban, err error) {
	for _, owner := range s.bans.Keys() {
		note, err := s.bans.Get(owner)
		if err != nil {
			return nil, err
		}
		bans = append(bans, Ban{owner, note.Decision()})
	}
	return bans, nil
}

// Block is a block that is in force.
type Block struct {
	Hash Hash
	Decision
	// Quarantined says that the blob is in quarantine.
	Quarantined bool
}

// Blocked does not touch the disk.
func (s *Store) Blocked(h Hash) bool { return s.blocks.Has(h) || s.remote.denies(denyEntry{id: h}) }

// Blocks returns every block, newest first.
func (s *Store) Blocks() ([]Block, error) {
	shared, err := s.remote.listDenylist(false)
	if err != nil {
		return nil, err
	}
	blocks, err := s.localBlocks()
	for i, b := range blocks {
		if object, twice := shared[b.Hash]; twice {
			blocks[i] = Block{b.Hash, object.Decision(), object.Quarantined || b.Quarantined}
			delete(shared, b.Hash)
		}
	}
	for h, object := range shared {
		blocks = append(blocks, Block{h, object.Decision(), object.Quarantined})
	}
	slices.SortFunc(blocks, func(a, b Block) int { return cmp.Or(b.At.Compare(a.At), slices.Compare(a.Hash[:], b.Hash[:])) })
	return blocks, err
}

func (s *Store) localBlocks() ([]Block, error) {
	names, err := s.readQuarantine()
	if err != nil {
		return nil, err
	}
	var blocks []Block
	for _, h := range s.blocks.Keys() {
		stored, err := s.blocks.Get(h)
		if err != nil {
			return nil, err
		}
		blocks = append(blocks, Block{h, stored.Decision(), len(names[h]) > 0})
	}
	return blocks, nil
}
