package cache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	// surveyInterval is for what no journal tells: another program's objects, and what a dead node left.
	surveyInterval = 24 * time.Hour
	surveyRetry    = 5 * time.Second
	// surveyLanes is one for each first digit of a hash.
	surveyLanes = 16
)

// survey lists the whole bucket into the catalog: after each start, after a gap, and daily.
type survey struct {
	*remote
	// gap is the count of gaps when it began, and lanes is nil unless it is under way.
	gap      int64
	lanes    []*surveyLane
	finished time.Time
}

// surveyLane keeps its place over a failure.
type surveyLane struct {
	digit int
	// after is the last blob that was taken in, or nil.
	after *Hash
	done  bool
}

func (s *survey) goOn(ctx context.Context) error {
	x, gap := s.connected.Load(), s.gaps.Load()
	if x != s.store.index.Load() {
		return nil
	}
	if gap != s.gap || s.lanes == nil && time.Since(s.finished) >= surveyInterval {
		s.gap, s.lanes = gap, nil
		for digit := range surveyLanes {
			s.lanes = append(s.lanes, &surveyLane{digit: digit})
		}
	}
	if s.lanes == nil {
		return nil
	}
	// A gateway that has lost its volume shows an empty bucket, which must not empty the cache.
	if _, err := s.identify(ctx); err != nil {
		return err
	}
	if err := eachAtOnce(ctx, s.lanes, s.walk); err != nil {
		return err
	}
	whole := false
	err := s.store.update(func(b *batch) error {
		if whole = b.index == x && s.gaps.Load() == gap; whole {
			b.wrote(b.catalog().setComplete(true))
		}
		return nil
	})
	if err != nil || !whole {
		return err
	}
	s.trimming.ask()
	if err = s.handOverUploads(); err == nil {
		s.lanes, s.finished = nil, time.Now()
	}
	return err
}

// walk merges the listing of objects with that of notes, which have the same order.
func (s *survey) walk(ctx context.Context, lane *surveyLane) error {
	digit := fmt.Sprintf("%x/", lane.digit)
	pagers := []*pager{{prefix: notesPrefix + digit, hashOf: hashOfNote}, {prefix: digit, hashOf: hashOfObject}}
	if lane.after != nil {
		pagers[0].after, pagers[1].after = notesOf(*lane.after)+"~", blobPath(*lane.after, "~")
	}
	for !lane.done {
		began := s.bucket.Now()
		for _, p := range pagers {
			if !p.listed.IsZero() && p.listed.Before(began) {
				began = p.listed
			}
		}
		var step []*sighting
		for len(step) < stepSize {
			v, err := s.next(ctx, pagers)
			if err != nil {
				return err
			}
			if v == nil {
				break
			}
			step = append(step, v)
		}
		last := Hash(bytes.Repeat([]byte{0xff}, len(Hash{})))
		if last[0] = byte(lane.digit<<4 | 0xf); len(step) == stepSize {
			last = step[stepSize-1].hash
		}
		if err := s.takeIn(ctx, lane, last, step, period{began.UnixNano(), s.bucket.Now().UnixNano()}); err != nil {
			return err
		}
		lane.after, lane.done = &last, len(step) < stepSize
	}
	return nil
}

// next returns the blob that comes first in any of the listings, or nil at their end.
func (s *survey) next(ctx context.Context, pagers []*pager) (v *sighting, err error) {
	for _, p := range pagers {
		h, err := p.peek(ctx, s.bucket)
		if err != nil {
			return nil, err
		}
		if h != nil && (v == nil || bytes.Compare(h[:], v.hash[:]) < 0) {
			v = &sighting{hash: *h}
		}
	}
	for _, p := range pagers {
		if v != nil && err == nil {
			err = p.takeInto(ctx, s.bucket, v)
		}
	}
	return v, err
}

// takeIn is given all that the bucket has from the lane's place up to a hash.
func (s *survey) takeIn(ctx context.Context, lane *surveyLane, last Hash, step []*sighting, began period) error {
	var changed []*sighting
	var forgotten []Hash
	err := s.view(func(c tables) error {
		changed, forgotten = nil, nil
		listed := map[Hash]bool{}
		for _, v := range step {
			known, err := c.record(v.hash)
			if err != nil {
				return err
			}
			if listed[v.hash] = true; !sameRecord(known, s.cataloged(v)) {
				changed = append(changed, v)
			}
		}
		lane.eachKey(c, bucketBlobs, last, func(h Hash) {
			if !listed[h] {
				changed = append(changed, &sighting{hash: h})
			}
		})
		lane.eachKey(c, bucketSeen, last, func(h Hash) {
			if s.isLongAgo(c, h) {
				forgotten = append(forgotten, h)
			}
		})
		return nil
	})
	for _, v := range changed {
		v.began = began
	}
	for _, v := range step {
		if _, due := s.leftovers(v); due || len(s.staleMarks(v)) > 0 {
			s.untidy.add(v.hash)
		}
	}
	if err != nil {
		return err
	}
	for some := range slices.Chunk(changed, stepSize) {
		if err := s.learn(ctx, some...); err != nil {
			return err
		}
	}
	for some := range slices.Chunk(forgotten, stepSize) {
		err = errors.Join(err, s.store.update(func(b *batch) error {
			for _, h := range some {
				if c := b.catalog(); s.isLongAgo(c, h) {
					b.wrote(c.bucket(bucketSeen).Delete(h[:]))
				}
			}
			return nil
		}))
	}
	return err
}

// isLongAgo reports whether a blob was last seen before any sighting that can still arrive.
func (s *survey) isLongAgo(c tables, h Hash) bool {
	var seen period
	_ = c.numbers(bucketSeen, h[:], &seen.earliest, &seen.latest) // a damaged time is best forgotten too
	return s.bucket.Now().Sub(time.Unix(0, seen.latest)) > 2*journalLife
}

func (l *surveyLane) eachKey(c tables, bucket string, last Hash, visit func(Hash)) {
	start, cursor := []byte{byte(l.digit << 4)}, c.bucket(bucket).Cursor()
	if l.after != nil {
		start = append(bytes.Clone(l.after[:]), 0)
	}
	for key, _ := cursor.Seek(start); len(key) == len(last) && bytes.Compare(key, last[:]) <= 0; key, _ = cursor.Next() {
		visit(Hash(key))
	}
}
