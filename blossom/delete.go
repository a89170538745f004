package blossom

import (
	"errors"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
)

// deleteBlob answers DELETE /<sha256>, which needs a delete token that names the blob.
func (s *Server) deleteBlob(c *fiber.Ctx) error {
	name, ok := parseBlobName(c.Params("name"))
	if !ok {
		return errNoRoute
	}
	h := name.hash
	t, err := s.authenticate(&c.Request().Header, auth.VerbDelete)
	if err != nil {
		return err
	}
	if err := t.CheckBlob(h); err != nil {
		return err
	}
	if err := s.deleteAs(t.Signer, h); err != nil {
		return err
	}
	s.options.Log.Info().Stringer("blob", h).Str("by", hexOfKey(t.Signer)).Msg("deleted")
	c.Status(fiber.StatusNoContent)
	return nil
}

// deleteAs deletes as much as signer may. An admin removes the blob itself. Anyone else drops only
// their own claim on it, or is refused if the server records no owners.
func (s *Server) deleteAs(signer cache.Owner, h cache.Hash) error {
	if s.isAdmin(signer) {
		return s.store.Remove(h)
	}
	if !s.options.ForgetUploaders {
		return s.store.Release(h, signer)
	}
	// Releasing as the zero owner never succeeds. It only tells an absent blob from a stored one.
	if err := s.store.Release(h, cache.Owner{}); !errors.Is(err, cache.ErrNotOwner) {
		return err
	}
	return httperr.New(fiber.StatusForbidden, "only admins may delete on this server")
}
