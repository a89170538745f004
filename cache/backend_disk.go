package cache

import (
	"errors"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/media"
)

// diskBackend is the backend that keeps everything in the storage folder and its index.
type diskBackend struct{ store *Store }

// prepareIndex does nothing, since this backend has no tables of its own.
func (diskBackend) prepareIndex(*index.Index) error { return nil }

// start warns if the folder has been used with a bucket, whose settings may have been lost.
func (d diskBackend) start() error {
	var address string
	_ = d.store.view(func(t index.Tables) error { // an index that was just replaced knows no bucket
		address, _ = t.KnownBucket()
		return nil
	})
	if address != "" {
		d.store.options.Log.Warn().Str("bucket", address).
			Msg("this folder has been used with a bucket, and none is set; the blobs, claims, blocks and bans that are only there do not count here")
	}
	return nil
}

// wait returns at once, since the Store itself waits for all the work on the folder.
func (diskBackend) wait() {}

// commit moves a Writer's verified temp file into place as a blob, and evicts what is then over
// the limits. created reports whether the blob is new.
func (diskBackend) commit(w *Writer, in *blob.Incoming) (info Info, created bool, err error) {
	err = w.commitLocal(in.Hash, func(b *batch) (err error) {
		info, created, err = b.put(in)
		return err
	})
	if err != nil {
		return Info{}, false, err
	}
	return info, created, nil
}

func (d diskBackend) claim(opened *Blob, wanted Claim) (info Info, err error) {
	if disk.IsUnsynced(opened.stat) {
		return d.store.claimByRewriting(opened, wanted)
	}
	err = d.store.changeBlob(opened.Hash, func(b *batch, old *blob.Record) (err error) {
		info, err = b.claim(old, wanted)
		return err
	})
	return info, err
}

func (d diskBackend) release(h Hash, owner Owner) error {
	return d.store.changeBlob(h, func(b *batch, old *blob.Record) error { return b.release(old, owner) })
}

func (d diskBackend) remove(h Hash) error { return d.store.changeBlob(h, (*batch).delete) }

// lookUp returns a blob's record in the index, or nil. The blob may have expired or be blocked.
func (d diskBackend) lookUp(h Hash) (*blob.Record, error) { return d.store.find(h) }

// describe returns what clients are told about a blob. It never fails.
func (d diskBackend) describe(local *blob.Record) (Info, error) { return d.store.info(local), nil }

// viewList calls read with the index, once that knows every blob in the folder.
func (d diskBackend) viewList(read func(index.Tables) error) error {
	return d.store.viewWhenReady(read)
}

// guessType returns the media type of an adopted file that has not been verified yet, for which it
// reads the file's first bytes. It returns media.UnknownType if the file cannot be opened.
func (d diskBackend) guessType(r *blob.Record) string {
	file, _, err := d.store.openFile(r)
	if err != nil {
		return media.UnknownType
	}
	defer file.Close()
	return typeOfFile(r, file)
}

// localRecordChanged keeps a removed blob usable as a list's cursor.
func (d diskBackend) localRecordChanged(old, updated *blob.Record) {
	d.store.tombstones.Add(old, updated)
}

// admitClaim checks blocks, bans and the quota early, for Store.AdmitClaim. If there is no room,
// it drops expired claims and checks once more.
func (d diskBackend) admitClaim(wanted Claim, size int64, oneOf ...Hash) error {
	s := d.store
	if err := s.checkDenylist(&wanted, oneOf...); err != nil || wanted.Quota == 0 && !s.mustSpareListed(wanted) {
		return err
	}
	check := func(t index.Tables) error { return s.checkQuota(t, wanted, size, oneOf...) }
	err := s.viewWhenReady(check)
	if errors.Is(err, ErrQuota) || errors.Is(err, ErrNoSpace) {
		s.cleanUpUrgentAfter(s.options.throttledWait) // expired claims count until a cleanup drops them
		err = s.viewWhenReady(check)
	}
	return err
}

// reserveRoom checks bans and the quota for a Room and, if they allow it, calls take. Both happen
// in one batch, so no other write can use up the quota in between.
func (d diskBackend) reserveRoom(wanted Claim, size int64, take func() error) error {
	if err := d.store.awaitIndex(); err != nil {
		return err
	}
	return d.store.update(func(b *batch) error {
		if err := b.admit(&wanted, size); err != nil {
			return err
		}
		return take()
	})
}

// evictFor evicts blobs to make space for a Room of this size that has just been committed.
func (d diskBackend) evictFor(room Usage) error {
	blobs, err := d.store.Usage()
	if err != nil {
		return err
	}
	return d.store.trim(blob.AddUsage(blobs, blob.NegateUsage(room)), d.store.options.throttledWait, false)
}

// roomsOnDisk returns the usage of all Rooms, and of those whose contents are stored.
func (d diskBackend) roomsOnDisk() (taken, committed Usage) { return d.store.rooms.Totals() }

func (d diskBackend) block(h Hash, decision Decision, discard bool) (Block, error) {
	return d.store.blockLocal(h, decision, discard)
}

func (d diskBackend) unblock(h Hash) (restored bool, err error) { return d.store.unblockLocal(h) }

func (d diskBackend) ban(owner Owner, decision Decision) error {
	return disk.WrapDiskFull(d.store.bans.Put(owner, blob.NewStoredDecision(decision)))
}

func (d diskBackend) unban(owner Owner) error {
	if !d.isBanned(owner) {
		return ErrNotBarred
	}
	return d.store.bans.Delete(owner)
}

func (d diskBackend) isBlocked(h Hash) bool { return d.store.blocks.Has(h) }

func (d diskBackend) isBanned(owner Owner) bool { return d.store.bans.Has(owner) }

func (d diskBackend) listBlocks() ([]Block, error) { return d.store.localBlocks() }

func (d diskBackend) listBans() ([]Ban, error) { return d.store.localBans() }
