package share

import (
	"context"
	"encoding/hex"
	"errors"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// Terms are what a maker asks for.
type Terms struct {
	ID shareformat.ID
	// Maker says whom the share is charged to. Its Expires is not used.
	Maker cache.Claim
	// Listed lifts the bound on the number of shares, which strangers could otherwise use up.
	Listed bool
	// Lifetime counts from when all the bytes are stored.
	Lifetime      time.Duration
	Downloads     int
	Passphrase    bool
	Access, Proof shareformat.Secret
}

// Admit returns the refusal that a share of at least this size would get now, if any.
func (s *Store) Admit(ctx context.Context, t Terms, size int64) error {
	if err := s.checkCount(ctx, t); err != nil {
		return err
	}
	if err := s.blobs.AdmitClaim(t.Maker, size); err != nil {
		return err
	}
	if err := s.blobs.Admit(size); err != nil {
		return err
	}
	switch _, _, err := s.shelf.read(ctx, t.ID); {
	case err == nil:
		return ErrTaken
	case !errors.Is(err, ErrUnknown):
		return err
	}
	return nil
}

// countShares asks a bucket afresh where a limit may turn on what another node has just made or ended.
func (s *Store) countShares(ctx context.Context, t Terms) error {
	bucket := s.blobs.BucketStats()
	if bucket == nil {
		return s.surveySince(ctx, time.Time{})
	}
	if err := s.shelf.prepare(ctx); err != nil || t.Maker.Quota == 0 && bucket.MaxBytes == 0 {
		return err
	}
	return s.surveySince(ctx, time.Now())
}

func (s *Store) checkCount(ctx context.Context, t Terms) error {
	if err := s.countShares(ctx, t); err != nil {
		return err
	}
	if !t.Listed && s.tally.count() >= s.options.maxShares {
		return ErrTooMany
	}
	return nil
}

// Create makes a share of what was written. It returns once that is durable, and the store is within its limits.
func (s *Store) Create(ctx context.Context, t Terms, written *cache.Writer) (shareformat.Status, error) {
	if err := s.checkCount(ctx, t); err != nil {
		return shareformat.Status{}, err
	}
	room, err := s.blobs.TakeRoom(t.Maker, written.Size())
	if err != nil {
		return shareformat.Status{}, err
	}
	r := &record{
		Format: recordFormat, Content: newContentName(t.ID), Size: written.Size(),
		Downloads: t.Downloads, Passphrase: t.Passphrase, Access: digestOf(t.Access), Proof: digestOf(t.Proof),
	}
	event := s.options.Log.Info()
	if t.Maker.Owner != (cache.Owner{}) {
		r.Maker = hex.EncodeToString(t.Maker.Owner[:])
		event = event.Str("by", r.Maker)
	}
	defer s.tally.expect(r.Content)()
	if err = s.shelf.putContent(ctx, r.Content, written); err == nil {
		now := s.options.Now()
		r.Created, r.Expires = now.Unix(), now.Add(t.Lifetime+time.Second-1).Unix()
		err = s.add(ctx, t.ID, r, room)
	}
	if err != nil {
		// No one has been given the link, so nothing is lost if the record did get written.
		_ = s.shelf.removeContent(context.WithoutCancel(ctx), r.Content) // else a survey will
		room.Release()
		return shareformat.Status{}, err
	}
	event.Stringer("share", t.ID).Int64("size", r.Size).Int("downloads", r.Downloads).Bool("passphrase", r.Passphrase).
		Time("expires", time.Unix(r.Expires, 0)).Msg("share created")
	s.logFailure(room.Clear(), "cannot make room for a share")
	return r.status(s.options.Now(), true), nil
}

func (s *Store) add(ctx context.Context, id shareformat.ID, r *record, room *cache.Room) error {
	give, err := s.changing.take(ctx, id)
	if err != nil {
		return err
	}
	defer give()
	err = s.shelf.swap(ctx, id, r.encode(), "")
	if errors.Is(err, s3.ErrChanged) {
		var there *record
		if there, _, err = s.read(ctx, id); err == nil && there.Content != r.Content {
			err = ErrTaken
		}
	}
	if err == nil {
		s.tally.note(id, holding{content: r.Content, owner: r.maker(), due: r.Expires}, func() *cache.Room { return room })
	}
	return err
}
