package cache

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/s3"
)

const maxNoteBytes = 64 << 10

// bar is a block or a ban in the bucket. Its object's name alone puts it in force.
type bar struct {
	isBan bool
	id    [32]byte
}

func barPrefix(isBan bool) string {
	if isBan {
		return stateDir + "/bans/"
	}
	return stateDir + "/blocks/"
}

func (b bar) key() string { return barPrefix(b.isBan) + Hash(b.id).String() }

func parseBar(key string) (b bar, ok bool) {
	b.isBan = strings.HasPrefix(key, barPrefix(true))
	b.id, ok = hex32.ParseLower(strings.TrimPrefix(key, barPrefix(b.isBan)))
	return b, ok && b.key() == key
}

// barNote is a bar's object.
type barNote struct {
	decisionNote
	Discard bool `json:"discard,omitempty"`
	// Quarantined says that the blob was in the bucket, where it stays.
	Quarantined bool `json:"quarantined,omitempty"`
}

// sharedBars is this node's copy of the bucket's bars.
type sharedBars struct {
	// changing is held from asking the bucket until its answer is applied, so that no older answer follows a newer.
	changing sync.Mutex
	// inForce is copied for each change, since every request reads it.
	inForce atomic.Pointer[map[bar]bool]
	// inDoubt is set by a change that failed, since a node does not read its own entries in the journal.
	inDoubt atomic.Bool

	reading sync.Mutex // guards notes
	// notes spares a list of the bars a request for each. Its keys are a bar's key and ETag.
	notes map[string]barNote
}

func (s *sharedBars) load(c tables) error {
	inForce, cursor := map[bar]bool{}, c.bucket(bucketBars).Cursor()
	for key, _ := cursor.First(); key != nil; key, _ = cursor.Next() {
		if b, ok := parseBar(string(key)); ok {
			inForce[b] = true
		}
	}
	s.inForce.Store(&inForce)
	return nil
}

// has may be asked of a store with no bucket.
func (r *remote) has(b bar) bool { return r != nil && (*r.bars.inForce.Load())[b] }

func (r *remote) relistBars(ctx context.Context) error {
	r.bars.changing.Lock()
	defer r.bars.changing.Unlock()
	verdicts := map[bar]bool{}
	for b := range *r.bars.inForce.Load() {
		verdicts[b] = false
	}
	for _, isBan := range []bool{false, true} {
		entries, err := r.bucket.ListAll(ctx, barPrefix(isBan))
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if b, ok := parseBar(entry.Key); ok {
				verdicts[b] = true
			}
		}
	}
	return r.applyBars(ctx, verdicts)
}

// recheckBars lists, since a proxy's 404 for a GET would pass for a bar that was lifted.
func (r *remote) recheckBars(ctx context.Context, bars ...bar) error {
	if len(bars) == 0 {
		return nil
	}
	r.bars.changing.Lock()
	defer r.bars.changing.Unlock()
	present, err := mapAtOnce(ctx, bars, r.isInBucket)
	if err != nil {
		return err
	}
	verdicts := map[bar]bool{}
	for i, b := range bars {
		verdicts[b] = present[i]
	}
	return r.applyBars(ctx, verdicts)
}

func (r *remote) isInBucket(ctx context.Context, b bar) (bool, error) {
	page, err := r.bucket.List(ctx, b.key(), "")
	return len(page) > 0 && page[0].Key == b.key(), err
}

// applyBars is told whether each is in force. The caller holds changing.
func (r *remote) applyBars(ctx context.Context, verdicts map[bar]bool) error {
	before := *r.bars.inForce.Load()
	inForce, lifted := maps.Clone(before), []bar(nil)
	for b, holds := range verdicts {
		if holds {
			inForce[b] = true
		} else if delete(inForce, b); before[b] {
			lifted = append(lifted, b)
		}
	}
	r.bars.inForce.Store(&inForce)
	err := r.store.update(func(b *batch) (err error) {
		for _, changed := range slices.SortedFunc(maps.Keys(verdicts), func(a, b bar) int { return bytes.Compare(a.id[:], b.id[:]) }) {
			err = errors.Join(err, b.noteBar(changed, verdicts[changed]))
		}
		return err
	})
	for _, b := range lifted {
		err = errors.Join(err, r.afterLifting(ctx, b))
	}
	return err
}

func (b *batch) noteBar(changed bar, holds bool) error {
	c, e := b.catalog(), entry{bucketBars, changed.key()}
	switch {
	case c.has(e) == holds:
		return nil
	case !holds:
		b.wrote(c.bucket(bucketBars).Delete([]byte(e.key)))
		return nil
	}
	if b.wrote(c.insert(e)); changed.isBan {
		return nil
	}
	old, err := c.record(changed.id)
	if err != nil || old == nil {
		return cmp.Or(err, b.dropCopy(changed.id))
	}
	b.store.remote.untidy.add(changed.id) // it may have been uploaded just after the block removed it
	b.wrote(b.recatalog(old, nil))
	return nil
}

// afterLifting also lifts the bar that this folder had from before the bucket.
func (r *remote) afterLifting(ctx context.Context, b bar) (err error) {
	if b.isBan {
		if r.store.bans.Has(b.id) {
			err = r.store.bans.Delete(b.id)
		}
		return err
	}
	defer r.tidyAfterFailure(b.id, &err)
	if r.store.blocks.Has(b.id) {
		if _, err := r.store.unblockHere(b.id); err != nil {
			return err
		}
	}
	v, err := r.look(ctx, b.id)
	if err != nil {
		return err
	}
	return r.learn(ctx, v)
}

func (r *remote) impose(ctx context.Context, b bar, note barNote) error {
	text, err := json.Marshal(note)
	if err != nil {
		return err
	}
	return r.announceBar(ctx, b, r.bucket.Write(ctx, b.key(), append(text, '\n')))
}

// lift returns ErrNotBarred if the bucket has no such bar.
func (r *remote) lift(ctx context.Context, b bar) error {
	held, err := r.isInBucket(ctx, b)
	switch {
	case err != nil:
		return err
	case !held && !r.has(b):
		return ErrNotBarred
	}
	_, err = r.bucket.Delete(ctx, b.key())
	return r.announceBar(ctx, b, err)
}

// announceBar has the others look even after a change that failed, since it may have been made.
func (r *remote) announceBar(ctx context.Context, b bar, failure error) error {
	published := r.publish(journalChange{Bar: b.key()})
	if failure == nil {
		failure = r.recheckBars(ctx, b)
	}
	if failure != nil {
		r.bars.inDoubt.Store(true)
		return failure
	}
	return published.wait(ctx)
}

func (r *remote) settleBars(ctx context.Context) (err error) {
	if r.bars.inDoubt.Swap(false) {
		if err = r.relistBars(ctx); err != nil {
			r.bars.inDoubt.Store(true)
		}
	}
	return err
}

// block leaves the blob where it is, unless it is to be discarded.
func (r *remote) block(h Hash, d Decision, discard bool) (quarantined bool, err error) {
	ctx := r.store.closing
	v, err := r.look(ctx, h)
	if err != nil {
		return false, err
	}
	quarantined = v.record() != nil && !discard
	if err = r.impose(ctx, bar{id: h}, barNote{d.note(), discard, quarantined}); err == nil && discard {
		err = r.lookAndTidy(ctx, h)
	}
	return quarantined, err
}

// readBar gives the zero note for one that is gone or cannot be decoded.
func (r *remote) readBar(ctx context.Context, key string) (note barNote, err error) {
	text, err := r.bucket.Read(ctx, key, maxNoteBytes)
	if errors.Is(err, s3.ErrAbsent) || err == nil && json.Unmarshal(text, &note) != nil {
		return barNote{}, nil
	}
	return note, err
}

func (r *remote) isDiscarded(ctx context.Context, h Hash) (bool, error) {
	note, err := r.readBar(ctx, bar{id: h}.key())
	return note.Discard, err
}

// listBars returns the notes of all blocks or all bans. It may be asked of a store with no bucket.
func (r *remote) listBars(isBan bool) (map[[32]byte]barNote, error) {
	listed := map[[32]byte]barNote{}
	if r == nil {
		return listed, nil
	}
	ctx, prefix := r.store.closing, barPrefix(isBan)
	entries, err := r.bucket.ListAll(ctx, prefix)
	if err != nil {
		return nil, err
	}
	r.bars.reading.Lock()
	defer r.bars.reading.Unlock()
	notes, err := mapAtOnce(ctx, entries, func(ctx context.Context, entry s3.Object) (barNote, error) {
		if note, known := r.bars.notes[entry.Key+entry.ETag]; known && entry.ETag != "" {
			return note, nil
		}
		return r.readBar(ctx, entry.Key)
	})
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(r.bars.notes, func(key string, _ barNote) bool { return strings.HasPrefix(key, prefix) })
	for i, entry := range entries {
		if b, ok := parseBar(entry.Key); ok {
			listed[b.id], r.bars.notes[entry.Key+entry.ETag] = notes[i], notes[i]
		}
	}
	return listed, nil
}
