package cache

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// How a chunked upload becomes a blob. It has landed once its file has left for a
// shard. Its note stays a while, so that a retry can be answered, or can make the
// claim that a fault or a crash came before. The caller holds settling throughout.

// withExpiry gives a claim the upload's expiry.
func (u *chunkedUpload) withExpiry(m manifest, claim Claim) (Claim, error) {
	if m.Expiry == 0 {
		return claim, nil
	}
	if claim.Expires = time.Unix(m.Expiry, 0); !claim.Expires.After(u.store.options.Now()) {
		return claim, fmt.Errorf("%w: the upload's expiry has passed; send the chunk again with a later one", ErrChunkMisfit)
	}
	return claim, nil
}

// finalize hands the file to a Writer, which renames it into place.
func (u *chunkedUpload) finalize(file *os.File, m manifest, claim Claim) (Receipt, error) {
	w := Writer{store: u.store, path: u.path(), file: file, hasher: disk.NewAsyncHasher(u.hasher, nil), head: disk.ReadHead(file), size: u.size}
	if stat, err := file.Stat(); err != nil || stat.Size() != u.size {
		return Receipt{}, u.fail(cmp.Or(err, fmt.Errorf("%s has changed its size", u.path())))
	}
	if sum := w.Sum(); sum != u.key.hash {
		return Receipt{}, u.fail(fmt.Errorf("%w: the chunks together hash to %s, and are dropped", ErrMismatch, sum))
	}
	claim, err := u.withExpiry(m, claim)
	if err == nil {
		err = u.store.chunks.save(u, m)
	}
	if err != nil {
		return Receipt{}, err
	}
	info, created, err := w.Commit(u.key.hash, m.Type, &claim)
	if err == nil && !w.stored { // the bucket has it, and the disk has no room for a copy
		_ = u.store.root.Remove(u.path())
	}
	if _, statErr := u.store.root.Lstat(u.path()); err == nil || disk.IsNotExist(statErr) {
		u.claimUncertain = err != nil
		u.store.chunks.markFinalized(u)
	}
	if err != nil {
		return Receipt{}, err
	}
	return Receipt{Blob: &info, Claimed: true, Created: created}, nil
}

// checkFinalized drops an upload whose blob has gone.
func (u *chunkedUpload) checkFinalized() error {
	opened, err := u.store.Get(u.key.hash)
	if err != nil {
		return u.failIfNotFound(err)
	}
	return opened.File.Close()
}

func (u *chunkedUpload) failIfNotFound(err error) error {
	if errors.Is(err, ErrNotFound) {
		return u.fail(ErrUploadLost)
	}
	return err
}

// retryFinalized gives a retry of the closing chunk the same answer. Any other chunk may be
// the start of uploading again, and so renews the claim.
func (u *chunkedUpload) retryFinalized(m manifest, claim Claim, part Span) (Receipt, error) {
	claim, err := u.withExpiry(m, claim)
	if err != nil {
		return Receipt{}, err
	}
	earlier, claimed := u.store.claimSince(u.key.hash, claim.Owner, m.LastChunk)
	claimed = claimed && !u.claimUncertain
	if claimed && part == *m.FinalChunk && m.Expiry == u.store.chunks.manifestOf(u).Expiry {
		return Receipt{Blob: &earlier}, nil
	}
	info, err := u.store.Claim(u.key.hash, claim)
	if u.claimUncertain = err != nil; err != nil {
		return Receipt{}, u.failIfNotFound(err)
	}
	if m.Expiry != u.store.chunks.manifestOf(u).Expiry {
		err = u.store.chunks.save(u, m)
	}
	return Receipt{Blob: &info, Claimed: !claimed}, err
}

// claimSince describes an owner's claim, if it stands and was made no earlier than a time in Unix nanoseconds.
func (s *Store) claimSince(h Hash, owner Owner, since int64) (Info, bool) {
	now := s.options.Now()
	find := s.find
	if s.remote != nil { // another node may just have deleted it
		find = func(h Hash) (*blob.Record, error) { return s.remote.lookUp(s.closing, h) }
	}
	r, err := find(h)
	if err != nil || !s.isVisible(r, now) || !r.Verified {
		return Info{}, false
	}
	c, ok := r.ClaimOf(owner)
	return s.claimInfo(r, c), ok && c.Made >= since && !c.Expired(now)
}
