package cache

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/cache/internal/syncjob"
	"github.com/drupe-cache/drupe/internal/pause"
)

// SyncOptions configures Sync. Its fields are:
//
//	Path     string
//	Bucket   *s3.Bucket
//	Progress func(done, total Usage) // may be nil
//	Failed   func(Hash, error)       // may be nil; an upload that cannot be copied. Never called together with Progress
//	Log      zerolog.Logger
type SyncOptions = syncjob.Options

// SyncResult counts the uploads of a folder by what became of them. Its fields are:
//
//	Copied  Usage // had their bytes sent
//	Present Usage // needed at most their claims
//	Gone    Usage // are blocked or expired, or have left the bucket or gone to its trash since an earlier Sync
//	Failed  Usage // could not be copied
//	Bars    int   // how many blocks and bans were copied
type SyncResult = syncjob.Result

// Sync copies a folder's uploads with their claims, and its blocks and bans, into a bucket.
// It evicts nothing, and removes no blob that has not expired. No server may be running on
// the folder.
func Sync(ctx context.Context, options SyncOptions) (result SyncResult, err error) {
	if _, err := os.Stat(options.Path); err != nil {
		return result, err
	}
	s, err := Open(Options{Path: options.Path, Bucket: options.Bucket, Log: options.Log, forSync: true})
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	// An index from an earlier start is ready before the files that it lacks have been found.
	for x := s.index.Load(); !x.IsReady() || !x.Scanned[blob.ShardCount-1].Load(); x = s.index.Load() {
		if err := pause.For(ctx, 10*time.Millisecond); err != nil {
			return result, err
		}
	}
	totals, err := s.totals()
	if err != nil {
		return result, err
	}
	if totals.Trash.Files > 0 {
		options.Log.Warn().Msgf("the folder's trash has %s, which a sync does not copy; to bring them back first, start the server with looser limits and no bucket", limit.Uploads(totals.Trash))
	}
	denylist, err := s.localDenylist()
	if err != nil {
		return result, err
	}
	folder := syncjob.Folder{
		Root: s.root.Root, Uploads: totals.Uploads, Denylist: denylist, EachUpload: s.eachUpload, View: s.view, Find: s.find,
		IsVisible: func(r *blob.Record) bool { return s.isVisible(r, s.options.Now()) },
		Open: func(h Hash) (*os.File, Info, error) {
			opened, err := s.Get(h)
			if err != nil {
				return nil, Info{}, err
			}
			return opened.File, opened.Info, nil
		},
	}
	return syncjob.Run(ctx, folder, s.backend.(*bucketBackend).node, options)
}

// localDenylist returns the blocks and bans that are kept in the folder.
func (s *Store) localDenylist() (map[cluster.DenyEntry]Decision, error) {
	blocks, blocksErr := s.localBlocks()
	bans, bansErr := s.localBans()
	decisions := map[cluster.DenyEntry]Decision{}
	for _, b := range blocks {
		decisions[blockEntry(b.Hash)] = b.Decision
	}
	for _, b := range bans {
		decisions[banEntry(b.Owner)] = b.Decision
	}
	return decisions, errors.Join(blocksErr, bansErr)
}
