package cache

import (
	"cmp"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/internal/ledger"
)

// Blocks on hashes and bans on owners. They are files of their own, and not in
// the index, so that rebuilding that lifts none of them.

// Decision says who imposed a block or a ban, when and why. Any of it may be unknown.
type Decision struct {
	By     Owner
	At     time.Time
	Reason string
}

// decisionNote is how a Decision is stored.
type decisionNote struct {
	By     hexOwner `json:"by"`
	At     int64    `json:"at"`
	Reason string   `json:"reason,omitempty"`
}

type hexOwner Owner

func (o hexOwner) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, o[:]), nil }

func (o *hexOwner) UnmarshalText(text []byte) error {
	h, ok := ParseHash(string(text))
	if *o = hexOwner(h); !ok {
		return errors.New("not 64 hex digits")
	}
	return nil
}

func (d Decision) note() decisionNote { return decisionNote{hexOwner(d.By), expiryOf(d.At), d.Reason} }

func (n decisionNote) decision() Decision {
	d := Decision{By: Owner(n.By), Reason: n.Reason}
	if n.At != 0 {
		d.At = time.Unix(n.At, 0)
	}
	return d
}

func (s *Store) loadBars() (err error) {
	if s.blocks, err = ledger.Open[Hash, blockNote](s.StatePath("blocks")); err == nil {
		s.bans, err = ledger.Open[Owner, decisionNote](s.StatePath("bans"))
	}
	return err
}

// checkBars refuses a banned owner, and a blob that is blocked whichever of these it is.
func (s *Store) checkBars(wanted *Claim, oneOf ...Hash) error {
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
		return s.remote.impose(s.closing, bar{true, owner}, barNote{decisionNote: d.note()})
	}
	return noSpaceOr(s.bans.Put(owner, d.note()))
}

// Unban lifts a ban, or returns ErrNotBarred.
func (s *Store) Unban(owner Owner) error {
	err := s.liftInBucket(bar{true, owner})
	if (err == nil || errors.Is(err, ErrNotBarred)) && s.bans.Has(owner) {
		return s.bans.Delete(owner)
	}
	return err
}

func (s *Store) liftInBucket(b bar) error {
	if s.remote == nil {
		return ErrNotBarred
	}
	return s.remote.lift(s.closing, b)
}

// Banned does not touch the disk.
func (s *Store) Banned(owner Owner) bool { return s.bans.Has(owner) || s.remote.has(bar{true, owner}) }

// Bans returns every ban, newest first.
func (s *Store) Bans() ([]Ban, error) {
	shared, err := s.remote.listBars(true)
	if err != nil {
		return nil, err
	}
	bans, err := s.bansHere()
	bans = slices.DeleteFunc(bans, func(b Ban) bool { _, twice := shared[b.Owner]; return twice })
	for owner, note := range shared {
		bans = append(bans, Ban{owner, note.decision()})
	}
	slices.SortFunc(bans, func(a, b Ban) int { return cmp.Or(b.At.Compare(a.At), slices.Compare(a.Owner[:], b.Owner[:])) })
	return bans, err
}

func (s *Store) bansHere() (bans []Ban, err error) {
	for _, owner := range s.bans.Keys() {
		note, err := s.bans.Get(owner)
		if err != nil {
			return nil, err
		}
		bans = append(bans, Ban{owner, note.decision()})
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
func (s *Store) Blocked(h Hash) bool { return s.blocks.Has(h) || s.remote.has(bar{id: h}) }

// Blocks returns every block, newest first.
func (s *Store) Blocks() ([]Block, error) {
	shared, err := s.remote.listBars(false)
	if err != nil {
		return nil, err
	}
	blocks, err := s.blocksHere()
	for i, b := range blocks {
		if note, twice := shared[b.Hash]; twice {
			blocks[i] = Block{b.Hash, note.decision(), note.Quarantined || b.Quarantined}
			delete(shared, b.Hash)
		}
	}
	for h, note := range shared {
		blocks = append(blocks, Block{h, note.decision(), note.Quarantined})
	}
	slices.SortFunc(blocks, func(a, b Block) int { return cmp.Or(b.At.Compare(a.At), slices.Compare(a.Hash[:], b.Hash[:])) })
	return blocks, err
}

func (s *Store) blocksHere() ([]Block, error) {
	names, err := s.readQuarantine()
	if err != nil {
		return nil, err
	}
	var blocks []Block
	for _, h := range s.blocks.Keys() {
		note, err := s.blocks.Get(h)
		if err != nil {
			return nil, err
		}
		blocks = append(blocks, Block{h, note.decision(), len(names[h]) > 0})
	}
	return blocks, nil
}
