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

// Terms are the settings that a maker asks for in a new share.
type Terms struct {
	ID shareformat.ID
	// Maker.Owner is recorded as the maker, and the share is charged to that key's quota. With a
	// zero Owner, only the receipt identifies the maker. Maker.Expires is not used.
	Maker cache.Claim
	// Listed says that the maker is on the allow list. That lifts the bound on the number of
	// shares, which strangers could otherwise use up.
	Listed bool
	// Lifetime counts from when all the bytes are stored.
	Lifetime time.Duration
	// Downloads is how many readers may claim the share.
	Downloads int
	// Passphrase says that readers need one. The server never sees it.
	Passphrase bool
	// Access and Proof are the secrets that a reader must show: Access to see the status, and both
	// to claim a download.
	Access, Proof shareformat.Secret
}

// Admit returns the refusal that a share of at least this size would get now, if any. It reserves
// nothing, so Create may still refuse.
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
	switch _, _, err := s.backend.read(ctx, t.ID); {
	case err == nil:
		return ErrExists
	case !errors.Is(err, ErrUnknown):
		return err
	}
	return nil
}

// refreshUsage makes the usage table fresh enough to check the limits for a new share. In a folder,
// one finished scan is enough. A bucket is scanned again if a quota or a size limit applies, since
// another node may just have made or removed a share.
func (s *Store) refreshUsage(ctx context.Context, t Terms) error {
	bucket := s.blobs.BucketStats()
	if bucket == nil {
		return s.scanSince(ctx, time.Time{})
	}
	if err := s.backend.prepare(ctx); err != nil || t.Maker.Quota == 0 && bucket.MaxBytes == 0 {
		return err
	}
	return s.scanSince(ctx, time.Now())
}

// checkCount refreshes the usage table, and returns ErrTooMany if there are maxShares already and
// the maker is not on the allow list.
func (s *Store) checkCount(ctx context.Context, t Terms) error {
	if err := s.refreshUsage(ctx, t); err != nil {
		return err
	}
	if !t.Listed && s.usage.count() >= s.options.maxShares {
		return ErrTooMany
	}
	return nil
}

// Create stores the bytes in written as a new share, and returns its status. Once the share is
// durable it evicts blobs to make room, and only logs a failure of that. It returns ErrExists if
// the id is in use.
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
	defer s.usage.markPending(r.Content)()
	if err = s.backend.putContent(ctx, r.Content, written); err == nil {
		now := s.options.Now()
		r.Created, r.Expires = now.Unix(), now.Add(t.Lifetime+time.Second-1).Unix()
		err = s.add(ctx, t.ID, r, room)
	}
	if err != nil {
		// No one has been given the link, so nothing is lost if the record did get written.
		_ = s.backend.removeContent(context.WithoutCancel(ctx), r.Content) // if this fails, a later scan removes it
		room.Release()
		return shareformat.Status{}, err
	}
	event.Stringer("share", t.ID).Int64("size", r.Size).Int("downloads", r.Downloads).Bool("passphrase", r.Passphrase).
		Time("expires", time.Unix(r.Expires, 0)).Msg("share created")
	s.logFailure(room.Clear(), "cannot make room for a share")
	return r.status(s.options.Now(), true), nil
}

// add writes the first record of a new share, and enters the share in the usage table with its
// room. It returns ErrExists if the id has a record of another content. A record of the same content
// is this call's own, from a write whose response was lost.
func (s *Store) add(ctx context.Context, id shareformat.ID, r *record, room *cache.Room) error {
	unlock, err := s.locks.lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	err = s.backend.swap(ctx, id, r.encode(), "")
	if errors.Is(err, s3.ErrChanged) {
		var existing *record
		if existing, _, err = s.read(ctx, id); err == nil && existing.Content != r.Content {
			err = ErrExists
		}
	}
	if err == nil {
		s.usage.put(id, usageEntry{content: r.Content, owner: r.maker(), due: r.Expires}, func() *cache.Room { return room })
	}
	return err
}
