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
// query must never make a delete do more. X-Still-Held says that other claims keep the blob.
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
	if only == "claim" && s.store.Holds(h) {
		c.Set("X-Still-Held", "true")
	}
	c.Status(fiber.StatusNoContent)
	return nil
}

// deleteAs deletes as much as signer may.
func (s *Server) deleteAs(signer cache.Owner, h cache.Hash, onlyClaim bool) error {
	switch isAdmin := s.isAdmin(signer); {
	case isAdmin && !onlyClaim:
		return s.store.Remove(h)
	case !isAdmin && s.options.ForgetUploaders:
		return s.refuseDelete(h)
	default:
		return s.store.Release(h, signer)
	}
}

// refuseDelete returns the error for a key that is no admin, on a server that records no owners. That
// is 403 for a blob that is stored, and 404 for any other.
func (s *Server) refuseDelete(h cache.Hash) error {
	// No one can release the anonymous claim, so this changes nothing. Unlike Holds, it asks the bucket.
	err := s.store.Release(h, cache.Owner{})
	if errors.Is(err, cache.ErrNotOwner) {
		return httperr.New(fiber.StatusForbidden, "only admins may delete on this server")
	}
	return err
}
