package cache

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// How the files on this node's disk relate to the bucket. A blob from there is a cached copy here.
// An upload from before the bucket stays one, and is protected, until Sync has copied it.

// putLocalCopy is put for bytes that the bucket has, unless they have left it meanwhile.
func (b *batch) putLocalCopy(in blob.Incoming) error {
	if cataloged, err := b.Catalog().Record(in.Hash); err != nil || cataloged == nil {
		return cmp.Or(err, ErrNotFound)
	}
	in.Claim = nil
	_, _, err := b.put(&in)
	return err
}

// dropCopy leaves an upload that the bucket never had.
func (b *batch) dropCopy(h Hash) error {
	local, err := b.Record(h)
	if err != nil || local == nil {
		return err
	}
	synced, err := b.Catalog().IsSynced(local)
	if err == nil && (local.IsCopy() || synced && !b.store.options.forSync) {
		b.dirsToSync[blob.ShardDir(h[0])] = true
		b.evict(local, new(Usage), "it has left the bucket")
	}
	return err
}

// opened closes the file if there is no blob to return.
func (s *Store) opened(local *blob.Record, opened *Blob) (_ *Blob, err error) {
	if opened.Info, err = s.backend.describe(local); err != nil {
		return nil, errors.Join(err, opened.File.Close())
	}
	return opened, nil
}

// eachUpload visits the local uploads a step at a time, oldest first, outside any transaction.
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

// demoteUploads needs a complete catalog.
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

// demoteUpload makes a local upload a copy if the bucket speaks for it, and else counts it.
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
	// A rebuilt index takes every copy for nobody's upload.
	anonymous := !slices.ContainsFunc(local.Claims, func(c blob.StoredClaim) bool { return c.Owner != Owner{} })
	switch {
	case err != nil:
		return err
	case cataloged != nil && (synced || anonymous):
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

func (w *Writer) commitLocalCopy(in blob.Incoming) error {
	return w.commitLocal(in.Hash, func(b *batch) error { return b.putLocalCopy(in) })
}
