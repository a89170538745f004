package blossom

import (
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/shareformat"
	"github.com/drupe-cache/drupe/internal/signed"
)

// A guest is a browser with no signer. It keeps a random secret, and the server signs for
// it. That lets in no one new, since it is offered only for what any fresh key may do.

const guestTokenLife = 5 * time.Minute

type guestPage struct {
	Pubkey string `json:"pubkey"`
	// These two are there when a token was asked for.
	Authorization string `json:"authorization,omitempty"`
	Expiration    int64  `json:"expiration,omitempty"`
}

// guestKey must never change, or guests would lose their files. It takes nothing of
// the server's, so it is the same on every node. A real key sent by mistake never signs.
func guestKey(secret [32]byte) [32]byte { return signed.Derive(secret, "drupe guest key") }

func (s *Server) signForGuest(c *fiber.Ctx) error {
	id, forShare := shareformat.ParseID(c.Query("x"))
	mode := s.options.Upload
	if forShare {
		mode = s.options.Share
	}
	if !s.options.Guests || mode != Public {
		return httperr.New(fiber.StatusNotFound, "this server has no guests; sign with a Nostr key")
	}
	scheme, text, _ := strings.Cut(c.Get(fiber.HeaderAuthorization), " ")
	secret, ok := hex32.Parse(text)
	if !ok || !strings.EqualFold(scheme, "Guest") {
		return httperr.New(fiber.StatusBadRequest, "the Authorization header must be: Guest <a random secret in 64 hex digits>")
	}
	key := guestKey(secret)
	page := guestPage{Pubkey: hexOfKey(signed.PublicKey(key))}
	verb := c.Query("t")
	if verb == "" && c.Query("x") == "" {
		return sendFresh(c, page)
	}
	if verb != auth.VerbUpload && verb != auth.VerbDelete {
		return httperr.New(fiber.StatusBadRequest, "t must be upload or delete")
	}
	named := id.String()
	if !forShare {
		h, err := parseHash(c.Query("x"))
		if err != nil {
			return err
		}
		named = h.String()
	}
	now := s.options.Now()
	grant := signed.Grant{Verb: verb, Host: signed.HostOf(s.options.PublicURL), Hashes: []string{named}, Life: guestTokenLife}
	token, err := grant.Sign(key, now)
	if err != nil {
		return err
	}
	page.Authorization, page.Expiration = token, now.Add(guestTokenLife).Unix()
	return sendFresh(c, page)
}
