package cache

import (
	"errors"
	"slices"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// quarantineDir is where Almond puts reported blobs too.
const quarantineDir = "quarantine"

// blockNote is how a block is stored, with what it takes to restore a quarantined blob.
type blockNote struct {
	decisionNote
	Discard bool `json:"discard,omitempty"`

	Files  []suffix    `json:"files,omitempty"`
	Type   string      `json:"type,omitempty"`
	Claims []claimNote `json:"claims,omitempty"`
}

type claimNote struct {
	Owner  hexOwner `json:"owner"`
	Made   int64    `json:"made"`
	Expiry int64    `json:"expiry,omitempty"`
}

func quarantinePath(h Hash, s suffix) string { return quarantineDir + "/" + h.String() + string(s) }

// Block durably keeps a hash from being read, listed or stored. If the blob is held
// it goes into quarantine, which counts toward no limit. With discard it is
// removed instead, also from there.
func (s *Store) Block(h Hash, d Decision, discard bool) (Block, error) {
	s.moderating.Lock()
	defer s.moderating.Unlock()
	note, err := s.blocks.Get(h)
	if err == nil && discard {
		err = s.emptyQuarantine(h, note)
		note = blockNote{}
	}
	if err != nil {
		return Block{}, err
	}
	// The note comes first. It hides the blob at once, and after a crash has the takedown finished.
	note.decisionNote, note.Discard = d.note(), discard
	if err := s.blocks.Put(h, note); err != nil {
		return Block{}, noSpaceOr(err)
	}
	if err := s.takeDown(h); err != nil {
		return Block{}, err
	}
	return s.blockOn(h)
}

func (s *Store) emptyQuarantine(h Hash, note blockNote) error {
	for _, name := range note.Files {
		if err := s.root.Remove(quarantinePath(h, name)); err != nil && !isAbsent(err) {
			return err
		}
	}
	return nil
}

// takeDown takes a blocked blob out of its shard. It does not wait for the index,
// since it needs to know no other blob. The caller holds moderating.
func (s *Store) takeDown(h Hash) error {
	return onceMore(func() error {
		if r, err := s.find(h); err != nil || r == nil {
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
	if len(note.Files) == 0 { // else r is a file that came back, and knows less than the note
		note.Type = r.mediaType
		for _, c := range r.claims {
			note.Claims = append(note.Claims, claimNote{hexOwner(c.owner), c.made, c.expiry})
		}
	}
	for _, f := range r.files {
		if !slices.Contains(note.Files, f.suffix) {
			note.Files = append(note.Files, f.suffix)
		}
	}
	if err := b.store.blocks.Put(h, note); err != nil {
		return err
	}
	for _, f := range r.files {
		if err := b.move(blobPath(h, f.suffix), quarantinePath(h, f.suffix)); err != nil && !isAbsent(err) {
			return err
		}
	}
	b.save(r, nil)
	return nil
}

// finishTakedowns follows a scan. It is for blocks that a crash cut short, and for files from a backup.
func (s *Store) finishTakedowns() (err error) {
	s.moderating.Lock()
	defer s.moderating.Unlock()
	for _, h := range s.blocks.Keys() {
		if s.closing.Err() != nil {
			return errClosed
		}
		err = errors.Join(err, s.takeDown(h))
	}
	return err
}

// Unblock lifts a block, or returns ErrNotBarred. A quarantined blob comes back
// at the end of the queue with its type and claims, unless those have all expired.
func (s *Store) Unblock(h Hash) (restored bool, err error) {
	s.moderating.Lock()
	defer s.moderating.Unlock()
	if !s.Blocked(h) {
		return false, ErrNotBarred
	}
	if err := s.takeDown(h); err != nil {
		return false, err
	}
	note, err := s.blocks.Get(h)
	if err != nil {
		return false, err
	}
	v, err := s.soundInQuarantine(h, note)
	if err == nil && v.sound {
		if !s.holds(Usage{Bytes: v.stat.Size()}) {
			return false, ErrTooLarge
		}
		err = s.addAndTrim(h, func(b *batch) (err error) {
			restored, err = b.restore(v, note)
			return err
		})
		if err == nil {
			err = s.emptyQuarantine(h, note)
		}
	}
	if err != nil {
		return false, err
	}
	return restored, s.blocks.Delete(h)
}

// soundInQuarantine hashes what is there, since an operator may have opened and saved it.
func (s *Store) soundInQuarantine(h Hash, note blockNote) (v verdict, err error) {
	for _, name := range note.Files {
		path := quarantinePath(h, name)
		file, stat, err := s.openPath(path)
		if isAbsent(err) {
			continue
		} else if err != nil {
			return v, err
		}
		v, err = s.judge(&record{hash: h, files: []blobFile{{suffix: name}}}, file, stat)
		_ = file.Close()
		if v.path = path; err != nil || v.sound {
			return v, err
		}
		s.options.Log.Warn().Str("file", path).Msg("a quarantined file does not hash to its name, and is not restored")
	}
	return v, nil
}

func (b *batch) restore(v verdict, note blockNote) (bool, error) {
	r := &record{hash: v.hash, stored: b.stamp(), verified: true, mediaType: note.Type}
	if r.mediaType == "" {
		r.mediaType = v.mediaType
	}
	for _, c := range note.Claims {
		r.claims = append(r.claims, claim{Owner(c.Owner), c.Made, c.Expiry})
	}
	r.dropClaims(func(c claim) bool { return c.expired(b.now) })
	if r.isCopy() && (len(note.Claims) > 0 || !b.hasRoomForCopy(v.stat.Size())) {
		return false, nil
	}
	r.files = []blobFile{{newSuffix(r.expiry(), mediatype.Extension(r.mediaType)), v.stat.Size()}}
	old, err := b.record(r.hash)
	if err == nil {
		err = b.place(v.path, old, r)
	}
	if err != nil {
		return false, err
	}
	b.save(old, r)
	return true, nil
}
