package chunks

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// An upload is finalized once its file has become a blob. Its manifest is kept for a while
// after that, so that a retry can be answered, or can make a claim that a fault or a crash
// prevented. The caller of each method in this file holds upload.commitMu.

// withExpiry returns the claim with the expiry that the manifest has for the upload, if
// any. It returns ErrMisfit if that expiry has passed.
func (u *upload) withExpiry(m manifest, claim blob.Claim) (blob.Claim, error) {
	if m.Expiry == 0 {
		return claim, nil
	}
	if claim.Expires = time.Unix(m.Expiry, 0); !claim.Expires.After(u.table.options.Now()) {
		return claim, fmt.Errorf("%w: the upload's expiry has passed; send the chunk again with a later one", ErrMisfit)
	}
	return claim, nil
}

// finalize checks the hash of a whole upload, and has the store make its file a blob. A
// wrong hash or size drops the upload. After a refusal that leaves the file in place, the
// last chunk can be sent again.
func (u *upload) finalize(file *os.File, m manifest, claim blob.Claim) (Receipt, error) {
	if stat, err := file.Stat(); err != nil || stat.Size() != u.size {
		return Receipt{}, u.fail(cmp.Or(err, fmt.Errorf("%s has changed its size", u.path())))
	}
	if sum := blob.Hash(u.hasher.Sum(nil)); sum != u.key.hash {
		return Receipt{}, u.fail(fmt.Errorf("%w: the chunks together hash to %s, and are dropped", blob.ErrMismatch, sum))
	}
	claim, err := u.withExpiry(m, claim)
	if err == nil {
		err = u.table.save(u, m)
	}
	if err != nil {
		return Receipt{}, err
	}
	whole := Assembled{Hash: u.key.hash, Size: u.size, Type: m.Type, Path: u.path(), File: file, Hasher: u.hasher}
	info, created, err := u.table.store.Commit(whole, claim)
	if _, statErr := u.table.root.Lstat(u.path()); err == nil || disk.IsNotExist(statErr) {
		u.claimUncertain = err != nil
		u.table.markFinalized(u)
	}
	if err != nil {
		return Receipt{}, err
	}
	return Receipt{Blob: &info, Claimed: true, Created: created}, nil
}

// checkFinalized checks that the blob of a finalized upload is still held. If it is not,
// the upload is dropped with ErrUploadLost.
func (u *upload) checkFinalized() error {
	return u.failIfNotFound(u.table.store.CheckHeld(u.key.hash))
}

// failIfNotFound drops the upload and returns ErrUploadLost if err is ErrNotFound. It
// returns any other err unchanged.
func (u *upload) failIfNotFound(err error) error {
	if errors.Is(err, blob.ErrNotFound) {
		return u.fail(ErrUploadLost)
	}
	return err
}

// retryFinalized answers a chunk of an upload that is finalized already. A retry of the
// final chunk gets the same answer as before. Any other chunk may be the start of uploading
// again, and so renews the claim.
func (u *upload) retryFinalized(m manifest, claim blob.Claim, part Span) (Receipt, error) {
	claim, err := u.withExpiry(m, claim)
	if err != nil {
		return Receipt{}, err
	}
	earlier, claimed := u.table.store.ClaimSince(u.key.hash, claim.Owner, m.LastChunk)
	claimed = claimed && !u.claimUncertain
	saved := u.table.manifestOf(u)
	sameExpiry := m.Expiry == saved.Expiry && m.ExpiryFrom == saved.ExpiryFrom
	if claimed && part == *m.FinalChunk && sameExpiry {
		return Receipt{Blob: &earlier}, nil
	}
	info, err := u.table.store.Claim(u.key.hash, claim)
	if u.claimUncertain = err != nil; err != nil {
		return Receipt{}, u.failIfNotFound(err)
	}
	if !sameExpiry {
		err = u.table.save(u, m)
	}
	return Receipt{Blob: &info, Claimed: !claimed}, err
}
