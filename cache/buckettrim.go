package cache

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// victimsPerStep are removed between two looks at the journal.
const victimsPerStep = 64

// Every node trims the bucket. They choose by the same order and from the same
// journal, so at worst they remove the same blob, and never more than is needed.

// victim is a blob that the catalog would remove, or drop an expired claim of.
type victim struct {
	*record
	// forRoom is set for one that has not ended.
	forRoom bool
}

func (r *remote) exceeds(totals summary) bool {
	limit := r.store.options.MaxBucketBytes
	_, rooms := r.store.rooms.totals()
	return totals.complete && limit > 0 && totals.total().Bytes > max(limit-rooms.Bytes, 0)
}

// makeRoom waits until the bucket is within its limit, but only so long. The upload is safe either way.
func (r *remote) makeRoom(ctx context.Context) {
	if r.store.options.MaxBucketBytes == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, r.store.options.writePatience)
	defer cancel()
	for err := r.following.ask().wait(ctx); err == nil; err = r.trimming.ask().wait(ctx) {
		if totals, err := r.summary(); err != nil || !r.exceeds(totals) {
			return
		}
	}
}

// trim does one step, and asks for another if that found work.
func (r *remote) trim(ctx context.Context) error {
	if err := r.following.ask().wait(ctx); err != nil {
		return err
	}
	victims, err := r.chooseVictimsAfresh(ctx)
	if err != nil {
		return err
	}
	untidy := r.untidy.take(victimsPerStep)
	err = cmp.Or(allAtOnce(ctx, victims, r.evict), allAtOnce(ctx, untidy, r.lookAndTidy))
	if err == nil && (len(victims) > 0 || len(untidy) == victimsPerStep) {
		r.trimming.ask()
	}
	return err
}

// chooseVictimsAfresh takes for room only what it would take both before and after the rooms are counted again.
// The catalog goes on meanwhile, and may hear of a blob that came after a room which this node still counts was given up.
func (r *remote) chooseVictimsAfresh(ctx context.Context) ([]victim, error) {
	before, err := r.chooseVictims()
	if err != nil || !slices.ContainsFunc(before, func(v victim) bool { return v.forRoom }) {
		return before, err
	}
	if err := r.store.rooms.bringUpToDate(ctx); err != nil {
		return nil, err
	}
	after, err := r.chooseVictims()
	return slices.DeleteFunc(after, func(v victim) bool {
		return v.forRoom && !slices.ContainsFunc(before, func(earlier victim) bool { return earlier.hash == v.hash })
	}), err
}

// chooseVictims takes what has ended before anything that has not.
func (r *remote) chooseVictims() (victims []victim, err error) {
	now, maxAge := r.store.options.Now(), r.store.options.MaxAge
	leaves := func(v victim) bool { return v.forRoom || v.ended(now, maxAge) }
	err = r.view(func(c tables) error {
		victims = nil
		totals, err := c.summary()
		take := func(bucket string, forRoom bool, isDue func(place) bool) {
			cursor := c.bucket(bucket).Cursor()
			for key, _ := cursor.First(); err == nil && key != nil && len(victims) < victimsPerStep && isDue(placeOfKey(key)); key, _ = cursor.Next() {
				var found *record
				if found, err = c.recordAt(bucket, placeOfKey(key)); err != nil {
					return
				}
				chosen, i := victim{found, forRoom}, slices.IndexFunc(victims, func(v victim) bool { return v.hash == found.hash })
				switch {
				case i < 0:
					victims = append(victims, chosen)
				case leaves(victims[i]):
					continue
				default:
					victims[i] = chosen
				}
				if leaves(chosen) {
					totals.add(found, -1)
				}
			}
		}
		take(bucketExpiry, false, func(p place) bool { return p.time <= now.Unix() })
		take(bucketUploads, false, func(p place) bool { return maxAge > 0 && now.Sub(time.Unix(0, p.time)) >= maxAge })
		take(bucketUploads, true, func(place) bool { return r.exceeds(totals) })
		return err
	})
	return victims, err
}

// evict goes by the bucket, which may have had a new upload of the blob since the catalog heard of it.
func (r *remote) evict(ctx context.Context, chosen victim) error {
	v, err := r.look(ctx, chosen.hash)
	if err != nil {
		return err
	}
	held, now := v.record(), r.store.options.Now()
	var counted Evictions
	switch one := (Usage{chosen.files[0].size, 1}); {
	case held == nil, r.store.Blocked(v.hash):
	case held.ended(now, 0):
		counted.Expired = one
	case held.ended(now, r.store.options.MaxAge):
		counted.Aged = one
	case chosen.forRoom && held.stored <= chosen.stored:
		counted.Full = one
	}
	if counted.Full.Files > 0 {
		err = r.withdraw(ctx, v, v.claims)
	} else if err = r.learnAndTell(ctx, v); err == nil {
		err = r.tidy(ctx, v)
	}
	if err == nil && counted != (Evictions{}) {
		r.evicted.add(counted)
		r.store.options.Log.Debug().Stringer("blob", v.hash).Msg("evicted from the bucket")
	}
	return err
}
