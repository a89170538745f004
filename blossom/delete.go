package blossom

import (
	"errors"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
)

// deleteBlob answers DELETE /<sha256>, which needs a delete token that names the blob. With
// ?only=claim an admin is treated like any other key. The token does not cover the query, so the
// query must never make a delete do more.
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
	only := c.Query("only")
	if only != "" && only != "claim" {
		return httperr.New(fiber.StatusBadRequest, "only must be claim")
	}
	if err := s.deleteAs(t.Signer, h, only == "claim"); err != nil {
		return err
	}
	s.options.Log.Info().Stringer("blob", h).Str("by", hexOfKey(t.Signer)).Msg("deleted")
	c.Status(fiber.StatusNoContent)
	return nil
}

// deleteAs deletes as much as signer may. An admin removes the blob itself, unless onlyClaim is
// set. Anyone else drops only their own claim on it, or is refused if the server records no owners.
func (s *Server) deleteAs(signer cache.Owner, h cache.Hash, onlyClaim bool) error {
	isAdmin := s.isAdmin(signer)
	if isAdmin && !onlyClaim {
		return s.store.Remove(h)
	}
	if isAdmin || !s.options.ForgetUploaders {
		return s.store.Release(h, signer)
	}
	// Releasing as the zero owner never succeeds. It only tells an absent blob from a stored one.
	if err := s.store.Release(h, cache.Owner{}); !errors.Is(err, cache.ErrNotOwner) {
		return err
	}
	return httperr.New(fiber.StatusForbidden, "only admins may delete on this server")
}
