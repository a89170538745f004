package cache

import (
	"io"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Claim adds a claim to a blob that is held, as uploading it again would, or
// returns ErrNotFound. It hashes the blob's file first, so a damaged one is not found. It
// returns once the claim is durable.
func (s *Store) Claim(h Hash, wanted Claim) (Info, error) {
	if err := s.recheck(h, nil); err != nil {
		return Info{}, err
	}
	return s.claimUnchecked(h, wanted)
}

// claimUnchecked is Claim for a blob that has just been hashed.
func (s *Store) claimUnchecked(h Hash, wanted Claim) (Info, error) {
	// Opening the blob shows that its file is there and unmodified, which the index alone does not.
	opened, err := s.Get(h)
	if err != nil {
		return Info{}, err
	}
	defer opened.File.Close()
	// AdmitClaim drops expired claims to free a full quota, which the check in the batch does not.
	if err := s.AdmitClaim(wanted, opened.Size, h); err != nil {
		return Info{}, err
	}
	return s.backend.claim(opened, wanted)
}

// claimByRewriting stores an unsynced copy again as an upload. Syncing its file would not do, since the
// system reports a lost page to one sync only, and that may have been an earlier one.
func (s *Store) claimByRewriting(opened *Blob, wanted Claim) (Info, error) {
	w, err := s.Create()
	if err != nil {
		return Info{}, err
	}
	defer w.Close()
	if _, err := io.Copy(w, io.NewSectionReader(opened.File, 0, opened.Size)); err != nil {
		return Info{}, err
	}
	info, _, err := w.Commit(opened.Hash, "", &wanted)
	return info, err
}

// claim adds a claim to a blob that is held and verified, moves the blob to the back of the
// queue, and renames its file for its new expiry.
func (b *batch) claim(old *blob.Record, wanted Claim) (Info, error) {
	if !old.Verified || old.State != blob.Held {
		return Info{}, ErrNotFound
	}
	if stat, err := b.store.root.Lstat(old.Path()); err == nil && disk.IsUnsynced(stat) {
		return Info{}, ErrNotFound // the file that the caller opened has been evicted, and this is a new copy
	}
	if err := b.admit(&wanted, old.Files[0].Size, old.Hash); err != nil {
		return Info{}, err
	}
	r := *old
	r.Stored = b.nextTimestamp()
	r.DropClaims(func(c blob.StoredClaim) bool { return c.Expired(b.now) })
	made := r.AddClaim(wanted)
	held := old.Files[0]
	r.Files = []blob.File{{Suffix: blob.NewSuffix(r.LastExpiry(), held.Suffix.Extension()), Size: held.Size}}

	b.stamp(old.Path(), &r)
	if err := b.keepOneFile(old, &r); disk.IsNotExist(err) {
		return Info{}, ErrNotFound
	} else if err != nil {
		return Info{}, err
	}
	b.save(old, &r)
	return b.store.claimInfo(&r, made), nil
}
