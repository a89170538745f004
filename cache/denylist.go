package cache

import (
	"cmp"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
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
	return s.backend.ban(owner, d)
}

// Unban lifts a ban, or returns ErrNotBarred.
func (s *Store) Unban(owner Owner) error {
	return s.backend.unban(owner)
}

// Banned does not touch the disk.
func (s *Store) Banned(owner Owner) bool {
	return s.backend.isBanned(owner)
}

// Bans returns every ban, newest first.
func (s *Store) Bans() ([]Ban, error) {
	bans, err := s.backend.listBans()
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
func (s *Store) Blocked(h Hash) bool { return s.backend.isBlocked(h) }

// Blocks returns every block, newest first.
func (s *Store) Blocks() ([]Block, error) {
	blocks, err := s.backend.listBlocks()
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
