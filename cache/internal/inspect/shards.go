package inspect

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/internal/pause"
)

// settleTime is how long a server is given to log the records of files that it has just changed.
const settleTime = 2 * time.Second

// Shard is one look at a shard's files and records.
type Shard struct {
	Number byte
	// Records has no nil entries.
	Records recordlog.Records
	// Names has the suffixes of each hash's files. It is nil if Unreadable is set.
	Names      map[blob.Hash][]blob.Suffix
	Unreadable error

	// changing has the blobs that a batch has begun to change and has not committed.
	changing map[blob.Hash]bool
	// postponed collects the blobs for the second look, and is nil if none will follow. only has
	// those blobs during the second look.
	postponed, only map[blob.Hash]bool
}

// Covers reports whether this look is about a blob. The first is about all of them.
func (s *Shard) Covers(h blob.Hash) bool { return s.only == nil || s.only[h] }

// Postpone reports whether a blob whose files and record disagree should be left alone for now.
// A server changes files just before it logs their records, so such a blob gets a second look.
func (s *Shard) Postpone(h blob.Hash) bool {
	if s.postponed != nil {
		s.postponed[h] = true
		return true
	}
	return s.changing[h]
}

// EachShard visits every shard in order, and then once more those in which visit postponed a
// blob. It stops at the first error.
func (f *Folder) EachShard(ctx context.Context, visit func(*Shard) error) error {
	next, err := f.eachShardOfIndex(ctx, visit)
	var postponed [blob.ShardCount]map[blob.Hash]bool
	var latest time.Time
	for ; err == nil && next < blob.ShardCount; next++ {
		postponed[next] = map[blob.Hash]bool{}
		if err = f.look(ctx, &Shard{Number: byte(next), postponed: postponed[next]}, visit); len(postponed[next]) > 0 {
			latest = time.Now()
		}
	}
	if err == nil && f.Running {
		err = pause.For(ctx, time.Until(latest.Add(settleTime)))
	}
	for number, only := range postponed {
		if err == nil && len(only) > 0 {
			err = f.look(ctx, &Shard{Number: byte(number), only: only}, visit)
		}
	}
	return err
}

// eachShardOfIndex visits shards for as long as the index is the source of the records, and
// returns the first shard that is left for the log.
func (f *Folder) eachShardOfIndex(ctx context.Context, visit func(*Shard) error) (next int, err error) {
	if f.index == nil {
		return 0, nil
	}
	records := recordlog.Records{}
	visitUpTo := func(end int) {
		for next < end && err == nil && f.index != nil {
			if f.indexHasChanged() {
				f.Running = true
				if err = f.useLog(); err == nil && !f.Complete {
					err = errors.New("a server has started on it meanwhile; try again")
				}
				return
			}
			err = f.look(ctx, &Shard{Number: byte(next), Records: records}, visit)
			next, records = next+1, recordlog.Records{}
		}
	}
	whole := index.Salvage(f.path(IndexPath), func(r *blob.Record) {
		if visitUpTo(int(r.Hash[0])); next == int(r.Hash[0]) {
			records[r.Hash] = r
		}
	})
	if err == nil && !whole && f.index != nil && !f.indexHasChanged() {
		return next, errors.New("its index could not be read to the end")
	}
	visitUpTo(blob.ShardCount)
	return next, err
}

// look fills in a shard and visits it. It reads in the order in which a server writes: files, the
// changes under way, and records. So a changed file is explained by one of the other two.
func (f *Folder) look(ctx context.Context, s *Shard, visit func(*Shard) error) error {
	s.Names, s.Unreadable = disk.ReadShard(f.Root, s.Number)
	unfinished, err := recordlog.ReadUnfinished(f.path(recordlog.Dir))
	if err != nil {
		return err
	}
	s.changing = map[blob.Hash]bool{}
	for _, c := range unfinished {
		s.changing[c.Hash] = true
	}
	if s.Records == nil {
		s.Records, err = recordlog.Read(f.path(recordlog.Dir), s.Number)
		maps.DeleteFunc(s.Records, func(_ blob.Hash, r *blob.Record) bool { return r == nil })
	}
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	return visit(s)
}
