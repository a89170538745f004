package share

import (
	"context"
	"encoding/hex"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// ManagerCredentials is the credentials of someone who asks to inspect or revoke a share, as its maker or as
// an admin.
type ManagerCredentials struct {
	// Receipt is the secret from which the maker derived the share's id.
	Receipt shareformat.Secret
	// Signer is the key that signed the request, or zero if it was not signed.
	Signer  cache.Owner
	IsAdmin bool
}

// check returns ErrNotMaker unless m is an admin, has the share's receipt, or signed with the
// maker's key.
func (m ManagerCredentials) check(id shareformat.ID, r *record) error {
	if m.IsAdmin || shareformat.IDOf(m.Receipt) == id || m.Signer != (cache.Owner{}) && m.Signer == r.maker() {
		return nil
	}
	return ErrNotMaker
}

// Inspect returns a share's status to its maker or an admin, with the times at which it was opened.
func (s *Store) Inspect(ctx context.Context, id shareformat.ID, m ManagerCredentials) (shareformat.Status, error) {
	r, _, err := s.read(ctx, id)
	if err == nil {
		err = m.check(id, r)
	}
	if err != nil {
		return shareformat.Status{}, err
	}
	return r.status(s.options.Now(), true), nil
}

// Revoke durably revokes a link, which also stops the downloads under way; other nodes stop theirs
// within renewalInterval. Revoking twice succeeds. A link that is dead for another reason, with no
// download that can be resumed, gives ErrDead, so that the caller does not think that it was
// revoked before anyone read it.
func (s *Store) Revoke(ctx context.Context, id shareformat.ID, m ManagerCredentials) (shareformat.Status, error) {
	revoked := false
	r, err := s.updateIfAllowed(ctx, id, func(r *record, now time.Time) error {
		switch err := m.check(id, r); {
		case err != nil, r.Revoked != 0:
			return err
		case r.neededUntil(now) <= now.Unix():
			return r.checkOpen(now)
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
