package cache

import (
	"fmt"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/media"
)

// quarantineDir is the folder for the files of blocked blobs. Almond puts reported blobs
// there too. The files say what is in quarantine, and a storedBlock only adds what their
// names cannot.
const quarantineDir = "quarantine"

func quarantinePath(h Hash, s blob.Suffix) string {
	return quarantineDir + "/" + h.String() + string(s)
}

// readQuarantine lists the files in quarantine, as the suffixes that each hash has there.
func (s *Store) readQuarantine() (map[Hash][]blob.Suffix, error) {
	if stat, err := s.root.Lstat(quarantineDir); disk.IsNotExist(err) || err == nil && !stat.IsDir() {
		return nil, nil
	}
	return disk.ReadBlobNames(s.root.Root, quarantineDir)
}

// emptyQuarantine durably deletes one blob's files from quarantine.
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

// quarantine moves a blob's files into quarantine, and drops its record. It overwrites
// nothing, since a file that is there already may be the only intact one.
func (b *batch) quarantine(r *blob.Record) error {
	names, err := b.store.readQuarantine()
	if err != nil {
		return err
	}
	b.intend(r.Hash, nil)
	taken := names[r.Hash]
	for _, f := range r.Files {
		name := f.Suffix
		for n := 2; slices.Contains(taken, name); n++ {
			name = blob.NewSuffix(f.Suffix.Expiry(), fmt.Sprint("copy-", n))
		}
		taken = append(taken, name)
		if err := b.files.RenameUndoably(r.PathOf(f), quarantinePath(r.Hash, name)); err != nil && !disk.IsNotExist(err) {
			return err
		}
	}
	b.save(r, nil)
	return nil
}

// restoreFromQuarantine stores a quarantined blob again, with the type and claims that its
// block saved, and reports whether it did. It hashes the file first, since an operator may
// have opened and saved it. Damaged files are left in quarantine unless an intact one is
// found.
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
		v, err := s.verifyFile(&blob.Record{Hash: h, Files: []blob.File{{Suffix: name}}}, file, stat, nil)
		_ = file.Close()
		switch v.path = path; {
		case err != nil:
			return false, err
		case !v.intact:
			s.options.Log.Warn().Str("file", path).Msg("a quarantined file does not hash to its name, and is not restored")
			continue
		}
		rooms, _ := s.backend.roomsOnDisk()
		if err := checkFits(s.limits.disk, stat.Size(), rooms); err != nil {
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

// restore moves a verified file from quarantine to the back of the queue, with the type and
// claims in r. It returns false, and moves nothing, if all the claims have expired or a
// cached copy has no room.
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
	r.Files = []blob.File{{Suffix: blob.NewSuffix(r.LastExpiry(), media.Extension(r.MediaType)), Size: v.stat.Size()}}
	old, err := b.AnyRecord(r.Hash)
	if err == nil {
		err = b.install(v.path, old, &r)
	}
	if err != nil {
		return false, err
	}
	b.save(old, &r)
	return true, nil
}
