package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

var errMissing = errors.New("its file is missing")

// shardCopy brings one shard of the backup up to date.
type shardCopy struct {
	*run
	shard *inspect.Shard
	// records and names are the backup's. Each record is replaced once its blob has been dealt with,
	// so that they are right wherever the run stops.
	records recordlog.Records
	names   map[blob.Hash][]blob.Suffix
}

// copyShard updates the backup's files and records of one shard. It removes files, then writes the
// records, and then names the new files. So a kill never leaves a file without a record, which a
// server would adopt with no owner.
func (r *run) copyShard(ctx context.Context, s *inspect.Shard) (err error) {
	if s.Unreadable != nil {
		r.fail(blob.ShardDir(s.Number), s.Unreadable)
		return nil
	}
	c := &shardCopy{run: r, shard: s}
	if c.records, err = r.target.log.Read(s.Number); err != nil {
		return err
	}
	if c.names, err = disk.ReadShard(r.target.Root, s.Number); err != nil {
		return err
	}
	hashes := slices.Concat(slices.Collect(maps.Keys(s.Records)), slices.Collect(maps.Keys(s.Names)),
		slices.Collect(maps.Keys(c.records)), slices.Collect(maps.Keys(c.names)))
	// What has left the store goes first, to make room.
	slices.SortFunc(hashes, func(a, b blob.Hash) int {
		return cmp.Or(len(s.Names[a])-len(s.Names[b]), slices.Compare(a[:], b[:]))
	})
	copied := r.Copied
	for _, h := range slices.Compact(hashes) {
		if err == nil && s.Covers(h) {
			err = cmp.Or(ctx.Err(), c.update(ctx, h))
		}
	}
	if failure := r.target.commit(c.writeRecords); failure != nil {
		r.Copied = copied
		return errors.Join(err, failure)
	}
	return err
}

// writeRecords durably replaces the backup's records of the shard.
func (c *shardCopy) writeRecords() error {
	name := fmt.Sprintf("%s/%02x", recordlog.Dir, c.shard.Number)
	before, _ := c.target.Lstat(name)
	err := c.target.log.Rewrite(c.shard.Number, func(byte) ([]*blob.Record, error) { return c.records.Sorted(), nil })
	if after, _ := c.target.Lstat(name); after != nil && !os.SameFile(before, after) {
		c.target.giveAway(name)
		c.target.changed[recordlog.Dir] = true
	}
	return err
}

// update makes the backup's file and record of one blob those of the source.
func (c *shardCopy) update(ctx context.Context, h blob.Hash) error {
	record, err := c.withKeptClaims(ctx, h)
	switch {
	case err != nil:
		return err
	case record == nil && len(c.shard.Names[h]) > 0:
		return c.copyUnrecorded(ctx, h)
	case record == nil, record.State == blob.Deleted:
		return c.drop(h, record)
	}
	err = c.copyFile(ctx, record)
	failure, inSource := errors.AsType[sourceError](err)
	switch {
	case !inSource:
		return err
	case record.IsCopy() && c.isUnsynced(record): // a power loss may spoil it, and that is no fault
		return c.keep(ctx, record, nil)
	case !disk.IsNotExist(failure):
		return c.keep(ctx, record, failure)
	case record.State != blob.Missing && c.shard.Postpone(h):
		return nil
	case record.State == blob.Trashed, record.Expired(time.Now(), 0):
		return c.drop(h, nil)
	case c.source.IsMissed(record):
		return c.keep(ctx, record, errMissing)
	}
	return c.keep(ctx, record, nil)
}

// copyUnrecorded copies a file that has no record in the source, and that a server's next start
// would adopt. If the backup has a record of it, that stays.
func (c *shardCopy) copyUnrecorded(ctx context.Context, h blob.Hash) error {
	if c.shard.Postpone(h) {
		return nil
	}
	record, recorded := &blob.Record{Hash: h, Files: []blob.File{{Suffix: c.shard.Names[h][0]}}}, c.records[h] != nil
	if recorded {
		record = c.records[h].WithState(blob.Held, 0)
	} else if c.isUnsynced(record) {
		return nil // a cached copy, which would be an upload in the backup
	}
	err := c.copyFile(ctx, record)
	if !recorded {
		delete(c.records, h)
	}
	if failure, inSource := errors.AsType[sourceError](err); !inSource {
		return err
	} else if !disk.IsNotExist(failure) {
		c.fail(record.Path(), failure)
	}
	return nil
}

// isUnsynced reports whether the source's file of a blob is marked as an unsynced copy.
func (c *shardCopy) isUnsynced(record *blob.Record) bool {
	stat, err := c.source.Lstat(record.Path())
	return err == nil && disk.IsUnsynced(stat)
}

// openBlob opens the source's file of a blob, under another name if a server has just renamed it.
// Its errors are sourceErrors.
func (c *shardCopy) openBlob(record *blob.Record) (*os.File, fs.FileInfo, error) {
	file, stat, err := openRegular(c.source.Root, record.Path())
	for _, suffix := range c.shard.Names[record.Hash] {
		if disk.IsNotExist(err) {
			file, stat, err = openRegular(c.source.Root, blob.Path(record.Hash, suffix))
		}
	}
	if err != nil {
		return nil, nil, sourceError{err}
	}
	return file, stat, nil
}

// copyFile gives the backup a good file of a blob, with the name in its record and the mtime of the
// source's file. It reads the source only if the backup has no good file, or the source's is in doubt.
func (c *shardCopy) copyFile(ctx context.Context, record *blob.Record) error {
	file, stat, err := c.openBlob(record)
	if err != nil {
		return err
	}
	defer file.Close()
	size := blob.Usage{Bytes: stat.Size(), Files: 1}
	var read int64
	progress := func(n int64) {
		read += n
		c.advance(blob.Usage{Bytes: n})
	}
	defer func() { c.advance(blob.Usage{Bytes: size.Bytes - read, Files: 1}) }()

	name, isDamaged := record.Path(), record.State == blob.Damaged
	kept, err := c.target.Lstat(name)
	if err != nil || kept.Size() != stat.Size() || !isSameTime(kept, stat.ModTime()) || isDamaged {
		if name = c.findIntact(ctx, record); name == "" {
			if name, err = c.target.write(ctx, file, stat.Mode(), stat.ModTime(), &record.Hash, progress); err != nil {
				return err
			}
			c.Copied = blob.AddUsage(c.Copied, size)
			return c.settle(record, name)
		}
		if isDamaged || !record.IsUnmodified(stat) {
			if err := c.target.copyBytes(ctx, io.Discard, file, &record.Hash, progress); err != nil {
				return err
			}
		}
		if err := c.target.Chtimes(name, time.Time{}, stat.ModTime()); err != nil {
			return err
		}
	}
	c.Present = blob.AddUsage(c.Present, size)
	return c.settle(record, name)
}

// keep leaves the backup its good file of a blob whose source is damaged or missing, and reports
// the failure unless that is nil. With no good file, an upload's claims are kept as Missing.
func (c *shardCopy) keep(ctx context.Context, record *blob.Record, failure error) error {
	name := c.findIntact(ctx, record)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	switch {
	case failure == nil:
	case name != "":
		c.fail(record.Path(), fmt.Errorf("%w; the backup keeps its good copy", failure))
	default:
		c.fail(record.Path(), fmt.Errorf("%w; the backup has no copy", failure))
	}
	switch {
	case name != "":
		return c.settle(record, name)
	case record.IsCopy(), record.State == blob.Trashed:
		delete(c.records, record.Hash)
	case record.State == blob.Missing:
		c.records[record.Hash] = record
	default:
		c.records[record.Hash] = record.WithState(blob.Missing, time.Now().UnixNano())
	}
	return nil
}

// filesOf returns the paths at which the backup has a file of a blob. record is the source's, and
// may be nil.
func (c *shardCopy) filesOf(h blob.Hash, record *blob.Record) (names []string) {
	for _, suffix := range c.names[h] {
		names = append(names, blob.Path(h, suffix))
	}
	for _, r := range []*blob.Record{c.records[h], record} {
		if r == nil || r.State != blob.Trashed && len(c.names[h]) > 0 {
			continue
		}
		name := r.WithState(blob.Trashed, 0).Path()
		if _, err := c.target.Lstat(name); err == nil && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// findIntact returns the path of a file in the backup that hashes to a blob's name, or "".
func (c *shardCopy) findIntact(ctx context.Context, record *blob.Record) string {
	for _, name := range c.filesOf(record.Hash, record) {
		if c.target.isIntact(ctx, name, record.Hash) {
			return name
		}
	}
	return ""
}

// settle makes a good file of the backup the blob's only one, at the path in its record, and
// records its size and mtime.
func (c *shardCopy) settle(record *blob.Record, good string) error {
	stat, err := c.target.Lstat(good)
	for _, name := range c.filesOf(record.Hash, record) {
		if err == nil && name != good && name != record.Path() {
			err = c.target.remove(name)
		}
	}
	if err != nil {
		return err
	}
	if good != record.Path() {
		c.target.place(good, record.Path())
	}
	kept := *record
	if kept.State != blob.Trashed {
		kept.State, kept.Since = blob.Held, 0
	}
	if kept.Files = []blob.File{{Suffix: record.Files[0].Suffix, Size: stat.Size()}}; !kept.IsUnmodified(stat) {
		kept.FileTime = stat.ModTime().UnixNano()
	}
	c.records[record.Hash] = &kept
	return nil
}

// drop removes the backup's files of a blob that has left the store. record takes the place of its
// record, and may be nil.
func (c *shardCopy) drop(h blob.Hash, record *blob.Record) error {
	for _, name := range c.filesOf(h, record) {
		stat, err := c.target.Lstat(name)
		if err == nil {
			err = c.target.remove(name)
		}
		if err != nil {
			return err
		}
		c.Removed = blob.AddUsage(c.Removed, blob.Usage{Bytes: stat.Size(), Files: 1})
	}
	c.records[h] = record
	return nil
}
