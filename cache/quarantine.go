package cache

import (
	"fmt"
	"slices"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// quarantineDir is where Almond puts reported blobs too. Its files are the truth:
// a block's note only adds what their names cannot say.
const quarantineDir = "quarantine"

func quarantinePath(h Hash, s suffix) string { return quarantineDir + "/" + h.String() + string(s) }

func (s *Store) readQuarantine() (map[Hash][]suffix, error) {
	if stat, err := s.root.Lstat(quarantineDir); isNotExist(err) || err == nil && !stat.IsDir() {
		return nil, nil
	}
	return readBlobNames(s.root, quarantineDir)
}

func (s *Store) emptyQuarantine(h Hash) error {
	names, err := s.readQuarantine()
	if err != nil || len(names[h]) == 0 {
		return err
	}
	for _, name := range names[h] {
		if err := s.root.Remove(quarantinePath(h, name)); err != nil && !isNotExist(err) {
			return err
		}
	}
	return s.syncDir(quarantineDir)
}

// quarantine overwrites nothing, since what is there may be the only sound copy.
func (b *batch) quarantine(r *record) error {
	names, err := b.store.readQuarantine()
	if err != nil {
		return err
	}
	taken := names[r.hash]
	for _, f := range r.files {
		name := f.suffix
		for n := 2; slices.Contains(taken, name); n++ {
			name = newSuffix(f.suffix.expiry(), fmt.Sprint("copy-", n))
		}
		taken = append(taken, name)
		if err := b.renameUndoably(blobPath(r.hash, f.suffix), quarantinePath(r.hash, name)); err != nil && !isNotExist(err) {
			return err
		}
	}
	b.save(r, nil)
	return nil
}

// restoreFromQuarantine hashes what is in quarantine first, since an operator may have opened and saved it.
func (s *Store) restoreFromQuarantine(h Hash, stored storedBlock) (restored bool, err error) {
	names, err := s.readQuarantine()
	if err != nil {
		return false, err
	}
	for _, name := range slices.Sorted(slices.Values(names[h])) {
		path := quarantinePath(h, name)
		file, stat, err := openRegular(s.root, path)
		if err != nil {
			return false, err
		}
		v, err := s.verifyFile(&record{hash: h, files: []blobFile{{suffix: name}}}, file, stat)
		_ = file.Close()
		rooms, _ := s.roomsOnDisk()
		switch v.path = path; {
		case err != nil:
			return false, err
		case !v.intact:
			s.options.Log.Warn().Str("file", path).Msg("a quarantined file does not hash to its name, and is not restored")
			continue
		case !s.holds(Usage{Bytes: stat.Size()}):
			return false, ErrTooLarge
		case !s.holds(rooms.plus(Usage{stat.Size(), 1})):
			return false, s.checkRoom(stat.Size())
		}
		err = s.addAndTrim(h, func(b *batch) (err error) {
			restored, err = b.restore(v, stored.recordFor(name))
			return err
		})
		if err != nil {
			return false, err
		}
		return restored, s.emptyQuarantine(h)
	}
	return false, nil
}

// restore is given the type and claims that the blob had.
func (b *batch) restore(v verifyResult, r record) (bool, error) {
	r.hash, r.stored, r.verified = v.hash, b.nextTimestamp(), true
	if r.mediaType == "" {
		r.mediaType = v.mediaType
	}
	wasUpload := !r.isCopy()
	r.dropClaims(func(c storedClaim) bool { return c.expired(b.now) })
	if r.isCopy() && (wasUpload || !b.hasRoomForCopy(v.stat.Size())) {
		return false, nil
	}
	r.files = []blobFile{{newSuffix(r.lastExpiry(), mediatype.Extension(r.mediaType)), v.stat.Size()}}
	old, err := b.record(r.hash)
	if err == nil {
		err = b.install(v.path, old, &r)
	}
	if err != nil {
		return false, err
	}
	b.save(old, &r)
	return true, nil
}
