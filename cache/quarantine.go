package cache

import (
	"fmt"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

// quarantineDir is where Almond puts reported blobs too. Its files are the truth:
// a block's note only adds what their names cannot say.
const quarantineDir = "quarantine"

func quarantinePath(h Hash, s blob.Suffix) string {
	return quarantineDir + "/" + h.String() + string(s)
}

func (s *Store) readQuarantine() (map[Hash][]blob.Suffix, error) {
	if stat, err := s.root.Lstat(quarantineDir); disk.IsNotExist(err) || err == nil && !stat.IsDir() {
		return nil, nil
	}
	return disk.ReadBlobNames(s.root.Root, quarantineDir)
}

func (s *Store) emptyQuarantine(h Hash) error {
	names, err := s.readQuarantine()
	if err != nil || len(names[h]) == 0 {
		return err
	}
	for _, name := range names[h] {
		if err := s.root.Remove(quarantinePath(h, name)); err != nil && !disk.IsNotExist(err) {
			return err
		}
	}
	return s.root.SyncDir(quarantineDir)
}

// quarantine overwrites nothing, since what is there may be the only sound copy.
func (b *batch) quarantine(r *blob.Record) error {
	names, err := b.store.readQuarantine()
	if err != nil {
		return err
	}
	taken := names[r.Hash]
	for _, f := range r.Files {
		name := f.Suffix
		for n := 2; slices.Contains(taken, name); n++ {
			name = blob.NewSuffix(f.Suffix.Expiry(), fmt.Sprint("copy-", n))
		}
		taken = append(taken, name)
		if err := b.renameUndoably(blob.Path(r.Hash, f.Suffix), quarantinePath(r.Hash, name)); err != nil && !disk.IsNotExist(err) {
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
		file, stat, err := disk.OpenRegular(s.root.Root, path)
		if err != nil {
			return false, err
		}
		v, err := s.verifyFile(&blob.Record{Hash: h, Files: []blob.File{{Suffix: name}}}, file, stat)
		_ = file.Close()
		switch v.path = path; {
		case err != nil:
			return false, err
		case !v.intact:
			s.options.Log.Warn().Str("file", path).Msg("a quarantined file does not hash to its name, and is not restored")
			continue
		}
		rooms, _ := s.backend.roomsOnDisk()
		if err := s.limits.disk.checkFits(stat.Size(), rooms); err != nil {
			return false, err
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
func (b *batch) restore(v verifyResult, r blob.Record) (bool, error) {
	r.Hash, r.Stored, r.Verified = v.hash, b.nextTimestamp(), true
	if r.MediaType == "" {
		r.MediaType = v.mediaType
	}
	wasUpload := !r.IsCopy()
	r.DropClaims(func(c blob.StoredClaim) bool { return c.Expired(b.now) })
	if r.IsCopy() && (wasUpload || !b.hasRoomForCopy(v.stat.Size())) {
		return false, nil
	}
	r.Files = []blob.File{{Suffix: blob.NewSuffix(r.LastExpiry(), mediatype.Extension(r.MediaType)), Size: v.stat.Size()}}
	old, err := b.Record(r.Hash)
	if err == nil {
		err = b.install(v.path, old, &r)
	}
	if err != nil {
		return false, err
	}
	b.save(old, &r)
	return true, nil
}
