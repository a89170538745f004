package share

import (
	"context"
	"encoding/hex"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// Manager is someone who asks as a share's maker, or as an admin.
type Manager struct {
	Receipt shareformat.Secret
	// Signer is zero for a request that was not signed.
	Signer  cache.Owner
	IsAdmin bool
}

func (m Manager) check(id shareformat.ID, r *record) error {
	if m.IsAdmin || shareformat.IDOf(m.Receipt) == id || m.Signer != (cache.Owner{}) && m.Signer == r.maker() {
		return nil
	}
	return ErrNotMaker
}

// Inspect returns a share's status, with the times at which it was opened.
func (s *Store) Inspect(ctx context.Context, id shareformat.ID, m Manager) (shareformat.Status, error) {
	r, _, err := s.read(ctx, id)
	if err == nil {
		err = m.check(id, r)
	}
	if err != nil {
		return shareformat.Status{}, err
	}
	return r.status(s.options.Now(), true), nil
}

// Revoke ends a link and the downloads under way, durably. It refuses one that has ended in another way, so that no one takes it for unread.
func (s *Store) Revoke(ctx context.Context, id shareformat.ID, m Manager) (shareformat.Status, error) {
	revoked := false
	r, err := s.updateIfAllowed(ctx, id, func(r *record, now time.Time) error {
		switch err := m.check(id, r); {
		case err != nil, r.Revoked != 0:
			return err
		case r.neededUntil(now) <= now.Unix():
			return r.refusal(now)
		}
		r.Revoked, revoked = now.Unix(), true
		return nil
	})
	if err != nil {
		return shareformat.Status{}, err
	}
	if revoked {
		event := s.options.Log.Info().Stringer("share", id).Int("opened", len(r.Claims))
		if m.Signer != (cache.Owner{}) && (m.IsAdmin || r.Maker != "") {
			event = event.Str("by", hex.EncodeToString(m.Signer[:]))
		}
		event.Msg("share revoked")
	}
	return r.status(s.options.Now(), true), nil
}
