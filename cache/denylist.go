package cache

import (
	"cmp"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/ledger"
)

// The denylist is the blocks on hashes and the bans on owners. In the folder each is a file of
// its own, outside the index, so that rebuilding the index lifts none of them.

// loadDenylist opens the folder's blocks and bans.
func (s *Store) loadDenylist() (err error) {
	if s.blocks, err = ledger.Open[Hash, storedBlock](s.StatePath("blocks")); err == nil {
		s.bans, err = ledger.Open[Owner, blob.StoredDecision](s.StatePath("bans"))
	}
	return err
}

// checkDenylist returns ErrBanned if the claim's owner is banned, and ErrBlocked if every
// hash in oneOf is blocked. wanted may be nil, and oneOf empty.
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

// Ban durably refuses an owner any new claim. The claims that the owner has stay.
func (s *Store) Ban(owner Owner, d Decision) error {
	return s.backend.ban(owner, d)
}

// Unban lifts a ban, or returns ErrNotBarred.
func (s *Store) Unban(owner Owner) error {
	return s.backend.unban(owner)
}

// Banned reports whether an owner is banned. It answers from memory.
func (s *Store) Banned(owner Owner) bool {
	return s.backend.isBanned(owner)
}

// Bans returns every ban, newest first.
func (s *Store) Bans() ([]Ban, error) {
	bans, err := s.backend.listBans()
	slices.SortFunc(bans, func(a, b Ban) int { return cmp.Or(b.At.Compare(a.At), slices.Compare(a.Owner[:], b.Owner[:])) })
	return bans, err
}

// localBans returns the bans that are kept in the folder.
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

// Blocked reports whether a hash is blocked. It answers from memory.
func (s *Store) Blocked(h Hash) bool { return s.backend.isBlocked(h) }

// Blocks returns every block, newest first.
func (s *Store) Blocks() ([]Block, error) {
	blocks, err := s.backend.listBlocks()
	slices.SortFunc(blocks, func(a, b Block) int { return cmp.Or(b.At.Compare(a.At), slices.Compare(a.Hash[:], b.Hash[:])) })
	return blocks, err
}

// localBlocks returns the blocks that are kept in the folder.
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
