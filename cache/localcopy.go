package cache

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// This file keeps a node's folder in step with its bucket. A blob from the bucket is a cached
// copy in the folder. An upload from before the folder had a bucket stays an upload, and is
// safe from eviction, until Sync has copied it.

// putLocalCopy stores bytes as a cached copy of a blob in the bucket. It returns
// ErrNotFound if the blob has left the catalog meanwhile.
func (b *batch) putLocalCopy(in blob.Incoming) error {
	if cataloged, err := b.Catalog().Record(in.Hash); err != nil || cataloged == nil {
		return cmp.Or(err, ErrNotFound)
	}
	in.Claim = nil
	_, _, err := b.put(&in)
	return err
}

// dropCopy removes the folder's copy of a blob that has left the bucket. It keeps an upload
// that the bucket never had and, during a sync, every upload.
func (b *batch) dropCopy(h Hash) error {
	local, err := b.AnyRecord(h)
	if err != nil || local == nil {
		return err
	}
	if local.State == blob.Missing && local.IsCopy() {
		return b.delete(local)
	} else if local.IsAbsent() {
		return nil
	}
	synced, err := b.Catalog().IsSynced(local)
	if err == nil && (local.IsCopy() || synced && !b.store.options.forSync) {
		b.files.SyncLater(blob.ShardDir(h[0]))
		b.evict(local, new(Usage), "it has left the bucket")
	}
	return err
}

// eachUpload visits the hashes of the folder's uploads, oldest first, a step at a time and
// outside any transaction.
func (s *Store) eachUpload(visit func(step []Hash) error) error {
	for after := []byte{}; ; {
		var step []Hash
		err := s.viewWhenReady(func(t index.Tables) error {
			cursor := t.Table(index.TableUploads).Cursor()
			for key, _ := cursor.Seek(after); key != nil && len(step) < index.StepSize; key, _ = cursor.Next() {
				step, after = append(step, index.PositionOfKey(key).Hash), append(bytes.Clone(key), 0)
			}
			return nil
		})
		if err != nil || len(step) == 0 {
			return err
		}
		if err := visit(step); err != nil {
			return err
		}
	}
}

// demoteUploads calls demoteUpload for each of the folder's uploads, and warns if some are
// not in the bucket. The catalog must be complete.
func (s *Store) demoteUploads() error {
	var left Usage
	err := s.eachUpload(func(step []Hash) error {
		return s.update(func(b *batch) (err error) {
			for _, h := range step {
				err = errors.Join(err, b.demoteUpload(h, &left))
			}
			return err
		})
	})
	if err == nil && left.Files > 0 {
		s.options.Log.Warn().Int64("blobs", left.Files).Str("size", bytesize.Format(left.Bytes)).
			Msg("uploads on this disk are not in the bucket, so no list has them and no other node serves them; stop this node and run drupe sync")
	}
	return err
}

// demoteUpload turns an upload in the folder into a cached copy if the bucket has taken it
// over, or removes it if it was synced and has since left the bucket. Otherwise it adds the
// upload to left.
func (b *batch) demoteUpload(h Hash, left *Usage) error {
	local, err := b.Record(h)
	if err != nil || local == nil || local.IsCopy() {
		return err
	}
	cataloged, err := b.Catalog().Record(h)
	if err != nil {
		return err
	}
	synced, err := b.Catalog().IsSynced(local)
	switch {
	case err != nil:
		return err
	case cataloged != nil && (synced || isAdoptedCopy(local, cataloged)):
		copied := *local
		copied.Claims = nil
		b.save(local, &copied)
	case synced:
		return b.dropCopy(h)
	default:
		*left = blob.AddUsage(*left, Usage{Bytes: local.Files[0].Size, Files: 1})
	}
	return nil
}

// isAdoptedCopy reports whether an upload in the folder is really a copy of a blob in the bucket, as
// after the loss of both the index and the record log. It then has no known owner, and is no older than
// the bucket's claims. An older one was here first, and must not go when those claims do.
func isAdoptedCopy(local, cataloged *blob.Record) bool {
	const clockSkew = 5 * time.Second
	return len(local.Owners()) == 0 && slices.ContainsFunc(cataloged.Claims, func(c blob.StoredClaim) bool {
		return c.Owner == Owner{} || c.Made <= local.Stored+int64(clockSkew)
	})
}

// commitLocalCopy stores the writer's verified bytes as a cached copy of a blob in the
// bucket.
func (w *Writer) commitLocalCopy(in blob.Incoming) error {
	return w.commitLocal(in.Hash, func(b *batch) error { return b.putLocalCopy(in) })
}
