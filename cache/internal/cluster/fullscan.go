package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

const (
	// fullScanInterval is how often the whole bucket is listed. That finds what no journal
	// entry tells: another program's objects, and what a dead node left.
	fullScanInterval = 24 * time.Hour
	// fullScanRetry is how soon a full scan that failed goes on.
	fullScanRetry = 5 * time.Second
	// scanPartitions is how many parts of the bucket are listed at once, one for each first hex
	// digit of a hash.
	scanPartitions = 16
)

// fullScan lists the whole bucket and makes the catalog match. It runs after each start,
// after a gap in the journal, and daily.
type fullScan struct {
	*Node
	// gap is the value of JournalGaps when the scan began.
	gap int64
	// partitions is nil unless a scan is under way.
	partitions []*partition
	finished   time.Time
}

// partition is the progress of a full scan through the hashes with one first hex digit. It
// lets a scan go on from where it failed.
type partition struct {
	digit int
	// after is the last hash that has been covered, or nil at the start.
	after *blob.Hash
	done  bool
}

// resume starts a scan if one is due, or goes on with one that failed, and marks the
// catalog complete at its end. Otherwise it does nothing.
func (s *fullScan) resume(ctx context.Context) error {
	x, gap := s.connected.Load(), s.JournalGaps.Load()
	if x != s.store.Index() {
		return nil
	}
	if gap != s.gap || s.partitions == nil && time.Since(s.finished) >= fullScanInterval {
		s.gap, s.partitions = gap, nil
		for digit := range scanPartitions {
			s.partitions = append(s.partitions, &partition{digit: digit})
		}
	}
	if s.partitions == nil {
		return nil
	}
	// A gateway that has lost its volume shows an empty bucket, which must not remove the local copies.
	if _, err := s.identify(ctx); err != nil {
		return err
	}
	if err := ParallelEach(ctx, s.partitions, s.scanPartition); err != nil {
		return err
	}
	whole := false
	err := s.store.Update(func(tx Tx) error {
		if whole = tx.Index() == x && s.JournalGaps.Load() == gap; whole {
			tx.MarkDirty(tx.Catalog().SetComplete(true))
		}
		return nil
	})
	if err != nil || !whole {
		return err
	}
	s.scanned.Store(true)
	s.TrimWorker.Trigger()
	if err := s.store.CatalogComplete(); err != nil {
		return err
	}
	if err := s.dropCopiesAfterRebuild(); err != nil {
		return err
	}
	s.partitions, s.finished = nil, time.Now()
	return nil
}

// dropCopiesAfterRebuild drops the folder's copies that a rebuilt catalog lacks. They may be of blobs
// that were deleted meanwhile, and cannot be told from those of upstreams. An empty bucket drops none,
// since it may have replaced one that was lost, and the copies are then all that is left.
func (n *Node) dropCopiesAfterRebuild() error {
	for at, more := index.End, true; more; {
		err := n.store.Update(func(tx Tx) error {
			c := tx.Catalog()
			if !c.IsRebuilt() {
				more = false
				return nil
			}
			_, hasBlobs := c.First(index.TableUploads)
			for range index.StepSize {
				at, more = tx.LastBefore(index.TableCopies, at)
				more = more && hasBlobs
				if !more {
					tx.MarkDirty(c.ForgetRebuild())
					return nil
				}
				cataloged, err := c.Record(at.Hash)
				if err == nil && cataloged == nil {
					err = tx.DropCopy(at.Hash)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// scanPartition lists the rest of one partition and applies it to the catalog, a step at a
// time. It merges the listing of objects with that of metadata, which have the same order.
func (s *fullScan) scanPartition(ctx context.Context, part *partition) error {
	digit := fmt.Sprintf("%x/", part.digit)
	pagers := []*pager{{prefix: metadataPrefix + digit, hashOf: hashOfMetadata}, {prefix: digit, hashOf: hashOfObject}}
	if part.after != nil {
		pagers[0].after, pagers[1].after = metadataDir(*part.after)+"~", blob.Path(*part.after, "~")
	}
	for !part.done {
		began := s.bucket.Now()
		for _, p := range pagers {
			if !p.listed.IsZero() && p.listed.Before(began) {
				began = p.listed
			}
		}
		var step []*snapshot
		for len(step) < index.StepSize {
			snap, err := s.next(ctx, pagers)
			if err != nil {
				return err
			}
			if snap == nil {
				break
			}
			step = append(step, snap)
		}
		last := blob.Hash(bytes.Repeat([]byte{0xff}, len(blob.Hash{})))
		if last[0] = byte(part.digit<<4 | 0xf); len(step) == index.StepSize {
			last = step[index.StepSize-1].hash
		}
		if err := s.applyRange(ctx, part, last, step, index.TimeRange{Earliest: began.UnixNano(), Latest: s.bucket.Now().UnixNano()}); err != nil {
			return err
		}
		part.after, part.done = &last, len(step) < index.StepSize
	}
	return nil
}

// next returns a snapshot of the blob that comes first in any of the listings, or nil at
// their end.
func (s *fullScan) next(ctx context.Context, pagers []*pager) (snap *snapshot, err error) {
	for _, p := range pagers {
		h, err := p.peek(ctx, s.bucket)
		if err != nil {
			return nil, err
		}
		if h != nil && (snap == nil || bytes.Compare(h[:], snap.hash[:]) < 0) {
			snap = &snapshot{hash: *h}
		}
	}
	for _, p := range pagers {
		if snap != nil && err == nil {
			err = p.drainInto(ctx, s.bucket, snap)
		}
	}
	return snap, err
}

// applyRange makes the catalog match the bucket from the partition's position up to and
// including last. step has a snapshot of every blob in that range, so a record with none is
// removed. It also queues garbage for collection, and forgets obsolete seen times.
func (s *fullScan) applyRange(ctx context.Context, part *partition, last blob.Hash, step []*snapshot, began index.TimeRange) error {
	var changed []*snapshot
	var obsolete []blob.Hash
	err := s.View(func(c index.Catalog) error {
		changed, obsolete = nil, nil
		listed := map[blob.Hash]bool{}
		for _, snap := range step {
			known, err := c.AnyRecord(snap.hash)
			if err != nil {
				return err
			}
			if listed[snap.hash] = true; !index.SameRecord(known, s.catalogRecord(snap)) {
				changed = append(changed, snap)
			}
		}
		c.EachHash(index.TableBlobs, part.nextKey(), last, func(h blob.Hash) {
			if !listed[h] {
				changed = append(changed, &snapshot{hash: h})
			}
		})
		c.EachHash(index.TableSeen, part.nextKey(), last, func(h blob.Hash) {
			if s.isSeenTimeObsolete(c, h) {
				obsolete = append(obsolete, h)
			}
		})
		return nil
	})
	for _, snap := range changed {
		snap.began = began
	}
	for _, snap := range step {
		if _, due := s.garbageOf(snap); due || len(s.staleMarkers(snap))+len(snap.voidTrashMarkers()) > 0 {
			s.gcQueue.add(snap.hash)
		}
	}
	if err != nil {
		return err
	}
	for some := range slices.Chunk(changed, index.StepSize) {
		if err := s.applySnapshots(ctx, some...); err != nil {
			return err
		}
	}
	for some := range slices.Chunk(obsolete, index.StepSize) {
		err = errors.Join(err, s.store.Update(func(tx Tx) error {
			for _, h := range some {
				if c := tx.Catalog(); s.isSeenTimeObsolete(c, h) {
					tx.MarkDirty(c.DeleteSeen(h))
				}
			}
			return nil
		}))
	}
	return err
}

// isSeenTimeObsolete reports whether a blob's seen time is older than any snapshot that can
// still arrive by the journal, so that the catalog no longer needs it.
func (s *fullScan) isSeenTimeObsolete(c index.Catalog, h blob.Hash) bool {
	seen, _ := c.Seen(h) // a damaged time is best forgotten too
	return s.bucket.Now().Sub(time.Unix(0, seen.Latest)) > 2*JournalRetention
}

// nextKey returns the smallest index key that the partition has not covered yet.
func (p *partition) nextKey() []byte {
	if p.after == nil {
		return []byte{byte(p.digit << 4)}
	}
	return append(bytes.Clone(p.after[:]), 0)
}
