package cache

import (
	"cmp"
	"errors"
	"io"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/media"
)

// bucketBackend is the backend that keeps uploads, claims, blocks and bans in an S3 bucket. The
// folder is a cache in front of the bucket. It may also hold uploads, blocks and bans from
// before it had a bucket, so reads and removals look in both places.
type bucketBackend struct {
	store *Store
	local diskBackend
	node  *cluster.Node

	reserved reservations
}

func newBucketBackend(s *Store) *bucketBackend {
	o := &s.options
	node := cluster.NewNode(clusterStore{s}, cluster.Options{
		Bucket: o.Bucket, MaxBytes: o.MaxBucketBytes, MaxAge: o.MaxAge, TrashTime: o.TrashTime, ForSync: o.forSync,
		CleanupInterval: o.CleanupInterval, TrimWait: o.throttledWait, StartWait: startGrace, CatalogWait: o.indexWait,
		PollInterval: o.pollInterval, RemovalPause: o.removalPause,
		Now: o.Now, Log: o.Log,
	})
	s.rooms.OnRecounter = func() { node.TrimWorker.Trigger() } // a change of limits may be waiting for the count
	return &bucketBackend{store: s, local: diskBackend{s}, node: node}
}

// prepareIndex creates the catalog's tables, in which this node records what the bucket holds.
func (b *bucketBackend) prepareIndex(x *index.Index) error {
	if err := x.CreateCatalog(); err != nil || b.store.records.Head().Sequence == 0 {
		return err
	}
	return x.NoteRebuild()
}

// start starts the cluster node, which keeps the catalog in step with the bucket.
func (b *bucketBackend) start() error { return b.node.Start(b.store.closing) }

// wait returns once the cluster node's background work has stopped.
func (b *bucketBackend) wait() { b.node.Wait() }

// commit sends an upload to the bucket, and keeps a copy in the folder if there is room. A cached
// copy goes only to the folder. The bool reports whether the blob is new.
func (b *bucketBackend) commit(w *Writer, in *blob.Incoming) (Info, bool, error) {
	if in.Claim == nil {
		return b.local.commit(w, in)
	}
	info, created, err := b.upload(in, io.NewSectionReader(w.file, 0, w.size), true)
	if err != nil {
		return Info{}, false, err
	}
	if err := w.commitLocalCopy(*in); err != nil {
		b.store.options.Log.Debug().Stringer("blob", in.Hash).Err(err).Msg("an upload is in the bucket, and not kept here")
	}
	return info, created, nil
}

// claim sends the bytes too if the bucket lacks them, as it does for a copy from an upstream.
func (b *bucketBackend) claim(opened *Blob, wanted Claim) (Info, error) {
	in := &blob.Incoming{Hash: opened.Hash, Size: opened.Size, MediaType: opened.Type, TypeIsGuess: true, Claim: &wanted}
	info, _, err := b.upload(in, opened.File, false)
	return info, err
}

// upload reserves the owner's quota, puts a blob and its claim in the bucket, and waits for the
// bucket to be within its limit. overwrite sends the bytes even if the bucket seems to have them.
// created reports whether the blob is new.
func (b *bucketBackend) upload(in *blob.Incoming, bytes io.ReaderAt, overwrite bool) (info Info, created bool, err error) {
	release, err := b.reserve(*in.Claim, in.Size, in.Hash)
	if err != nil {
		return Info{}, false, err
	}
	defer release()
	if info, created, err = b.node.Put(b.store.closing, in, bytes, overwrite); err == nil {
		release() // the catalog counts the blob by now
		b.node.TrimAndWait(b.store.closing)
	}
	return info, created, err
}

// release drops an owner's claim on a blob, in the bucket and then in the folder.
func (b *bucketBackend) release(h Hash, owner Owner) error {
	return thenLocal(b.node.Release(b.store.closing, h, owner), func() error { return b.local.release(h, owner) })
}

// remove deletes a blob whatever its claims, from the bucket and then from the folder.
func (b *bucketBackend) remove(h Hash) error {
	return thenLocal(b.node.Remove(b.store.closing, h), func() error { return b.local.remove(h) })
}

// thenLocal follows a removal from the bucket, whose result is fromBucket, with
// removeLocal, since the folder may hold an upload that the bucket never had. It returns
// nil if either place had something to remove and the other did not fail. If the bucket
// failed, it leaves the folder alone.
func thenLocal(fromBucket error, removeLocal func() error) error {
	if fromBucket != nil && !errors.Is(fromBucket, ErrNotFound) && !errors.Is(fromBucket, ErrNotOwner) {
		return fromBucket
	}
	err := removeLocal()
	if errors.Is(err, ErrNotFound) || fromBucket == nil && (errors.Is(err, ErrNotOwner) || errors.Is(err, ErrIndexing)) {
		return fromBucket
	}
	return err
}

// lookUp asks the bucket and not the catalog, since another node may just have deleted the blob.
func (b *bucketBackend) lookUp(h Hash) (*blob.Record, error) {
	return b.node.LookUp(b.store.closing, h)
}

// describe gives a cached copy the type and the expiry that the blob has in the bucket.
func (b *bucketBackend) describe(local *blob.Record) (Info, error) {
	s := b.store
	if !local.IsCopy() {
		return s.info(local), nil
	}
	cataloged, err := b.node.Find(local.Hash)
	switch {
	case err != nil || cataloged == nil:
		return s.info(local), err
	case !s.isVisible(cataloged, s.options.Now()):
		return Info{}, ErrNotFound
	}
	info := s.info(cataloged)
	info.Size, info.Type = local.Files[0].Size, cmp.Or(info.Type, local.MediaType)
	return info, nil
}

// viewList calls read with the index, once the catalog covers the whole bucket.
func (b *bucketBackend) viewList(read func(index.Tables) error) error {
	return b.node.ViewWhenComplete(b.store.closing, read)
}

// guessType goes by the object's name alone, since reading it would cost a request.
func (b *bucketBackend) guessType(r *blob.Record) string {
	return media.TypeOfFile(r.Files[0].Suffix.Extension(), nil)
}

// localRecordChanged does nothing, since lists come from the catalog.
func (b *bucketBackend) localRecordChanged(_, _ *blob.Record) {}

// evictFor has the bucket trimmed to its limit, and waits a limited time for that.
func (b *bucketBackend) evictFor(Usage) error {
	b.node.TrimAndWait(b.store.closing)
	return nil
}

// roomsOnDisk returns zeros, since the contents of Rooms are in the bucket and not in the folder.
func (b *bucketBackend) roomsOnDisk() (taken, committed Usage) { return Usage{}, Usage{} }
