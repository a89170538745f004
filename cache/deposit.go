package cache

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/pause"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	// maxDepositRounds is how often a deposit starts over because of removals.
	maxDepositRounds = 8
	// A removal is waited for briefly, since else the object needs another name than the usual.
	removalPolls = 3
	removalPause = 200 * time.Millisecond
)

// deposit is a blob and claims on their way into the bucket.
type deposit struct {
	content s3.Content
	claims  []claimKey
	// overwrite sends the bytes even if the bucket seems to have them, which mends an object that has rotted.
	overwrite bool
	// outdated are claims to remove once the new ones stand.
	outdated []claimKey
	// sent says that the bytes were sent.
	sent bool
	// landed are the marks of writes that cannot arrive again.
	landed []objectMark
}

// upload returns once the blob and its claim are in the bucket, and that is within its limit.
func (r *remote) upload(in *incoming, bytes io.ReaderAt, overwrite bool) (info Info, created bool, err error) {
	s, ctx := r.store, r.store.closing
	release, err := r.reserve(*in.claim, in.size, in.hash)
	if err != nil {
		return Info{}, false, err
	}
	defer release()
	v, err := r.lookBeforeDeposit(ctx, in.hash)
	if err != nil {
		return Info{}, false, err
	}
	d, now := &deposit{overwrite: overwrite}, s.options.Now()
	held, updated, mediaType := v.record(), v.claimed(), in.mediaType
	if held != nil && held.ended(now, s.options.MaxAge) {
		held, updated.claims, d.outdated = nil, nil, v.claims
	}
	if held != nil {
		if err := r.adopt(ctx, v, held, bytes); err != nil {
			return Info{}, false, err
		}
		if updated = held; !in.mayRetype(held) {
			mediaType = held.mediaType
		}
	}
	updated.dropClaims(func(c claim) bool { return c.expired(now) })
	updated.stored = r.stamp(now, updated.stored)
	made := newClaimKey(updated.grant(*in.claim), mediaType)
	d.claims, d.content = []claimKey{made}, s3.Content{From: bytes, Size: in.size, SHA256: in.hash, Type: made.mediaType}
	if v, err = r.deposit(ctx, d, v); err != nil {
		return Info{}, false, err
	}
	release()
	r.makeRoom(ctx)
	return s.claimInfo(v.record(), made.claim), held == nil, nil
}

// stamp is later than the blob's other claims, and than the newest blob unless that is far ahead. Else
// an upload on a node whose clock is behind could be the first to be evicted.
func (r *remote) stamp(now time.Time, after int64) int64 {
	_ = r.view(func(c tables) error { // the clock will do
		after = max(after, min(c.newest(), now.Add(maxMtimeAhead).UnixNano()))
		return nil
	})
	for {
		last := r.lastStamp.Load()
		if next := max(now.UnixNano(), last+1); r.lastStamp.CompareAndSwap(last, next) {
			return max(next, after+1)
		}
	}
}

// lookBeforeDeposit looks twice at what seems adopted, since an upload may have come between the two listings.
func (r *remote) lookBeforeDeposit(ctx context.Context, h Hash) (*sighting, error) {
	v, err := r.look(ctx, h)
	if err == nil && v.isAdopted() {
		return r.look(ctx, h)
	}
	return v, err
}

// adopt writes down the anonymous claim of an adopted blob, so that the next uploader's delete leaves it.
func (r *remote) adopt(ctx context.Context, v *sighting, held *record, bytes io.ReaderAt) error {
	if !v.isAdopted() {
		return nil
	}
	held.mediaType = mediatype.OfFile(held.files[0].suffix.extension(), headOf(bytes))
	anonymous := newClaimKey(held.claims[0], held.mediaType)
	v.claims = append(v.claims, anonymous)
	return r.bucket.Write(ctx, notesOf(v.hash)+anonymous.name(), nil)
}

// deposit writes the claims, then the object, and then looks. If that shows both and no removal
// of the object, whoever marks it later will see a claim. It returns that last sighting, once it is announced.
func (r *remote) deposit(ctx context.Context, d *deposit, v *sighting) (_ *sighting, err error) {
	defer r.tidyAfterFailure(v.hash, &err)
	ctx, cancel := context.WithTimeoutCause(ctx, leftoverLife/2, fmt.Errorf("%w: the upload to it took too long", ErrUnavailable))
	defer cancel()
	for round := range maxDepositRounds {
		if v, err = r.tryDeposit(ctx, d, v, round); err != nil {
			return nil, err
		}
		if _, there := v.placeFor(d); !there || slices.ContainsFunc(d.claims, func(c claimKey) bool { return !v.stands(c) }) {
			continue
		}
		if d.sent && len(v.objects) > 1 {
			if v, err = r.dropDuplicates(ctx, v); err != nil {
				return nil, err
			}
		}
		if v.record() == nil {
			continue
		}
		for _, made := range d.landed {
			if err := r.unmark(ctx, v, made); err != nil {
				return nil, err
			}
		}
		return v, r.announce(ctx, v)
	}
	return nil, fmt.Errorf("%w: the blob was removed from it each time that it was stored", ErrUnavailable)
}

func (r *remote) tryDeposit(ctx context.Context, d *deposit, v *sighting, round int) (_ *sighting, err error) {
	var missing []claimKey
	for i := range d.claims {
		if c := &d.claims[i]; !v.stands(*c) {
			c.made += int64(min(round, 1)) // a second remover may still have the old name in hand
			missing = append(missing, *c)
		}
	}
	err = eachAtOnce(ctx, missing, func(ctx context.Context, c claimKey) error { return r.bucket.Write(ctx, notesOf(v.hash)+c.name(), nil) })
	for polls := 0; err == nil && v.hasMark(verbRemoving) && len(v.standing()) == 0 && polls < removalPolls; polls++ {
		if err = pause.For(ctx, r.store.options.removalPause); err == nil {
			v, err = r.look(ctx, v.hash)
		}
	}
	if err != nil {
		return nil, err
	}
	if name, there := v.placeFor(d); !there || d.overwrite && !d.sent {
		if err := r.writeObject(ctx, d, name); err != nil {
			return nil, err
		}
	}
	if round == 0 {
		_, replaced := sortOut(slices.Concat(v.claims, slices.DeleteFunc(missing, v.stands)))
		if err := r.deleteClaims(ctx, v.hash, slices.Concat(replaced, d.outdated)); err != nil {
			return nil, err
		}
	}
	return r.look(ctx, v.hash)
}

// writeObject marks the object first, or one that arrives after its claim was deleted would pass for another program's.
func (r *remote) writeObject(ctx context.Context, d *deposit, name suffix) error {
	h, made := Hash(d.content.SHA256), newMark(verbWriting, name)
	if err := r.bucket.Write(ctx, notesOf(h)+made.name(), nil); err != nil {
		return err
	}
	final, err := r.bucket.Upload(ctx, blobPath(h, name), d.content)
	if errors.Is(err, s3.ErrMismatch) {
		return ErrMismatch
	}
	if d.sent = err == nil; final {
		d.landed = append(d.landed, made)
	}
	return err
}

// placeFor returns the name for a deposit's bytes, and whether they seem to be there. The name
// is never marked for removal, and its expiry is not before that of the claims, so that it holds without Drupe too.
func (v *sighting) placeFor(d *deposit) (name suffix, there bool) {
	all := slices.DeleteFunc(slices.Concat(v.claims, d.claims), func(c claimKey) bool { return slices.Contains(d.outdated, c) })
	needed := expiryOfAll(d.claims) // whoever else needs a later one sees to that
	if standing := v.standing(); len(standing) > 0 && outlasts(standing[0].suffix.expiry(), needed) {
		return standing[0].suffix, standing[0].size == d.content.Size
	}
	expiry, extension := later(expiryOfAll(all), needed), mediatype.Extension(d.content.Type)
	if v.isMarked(newSuffix(expiry, extension)) {
		extension += "-" + strings.ToLower(rand.Text()[:8])
	}
	return newSuffix(expiry, extension), false
}

func expiryOfAll(claims []claimKey) int64 { return (&sighting{claims: claims}).claimed().expiry() }
