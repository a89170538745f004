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

// A guest is a browser with no signer. The browser keeps a random secret, and the server signs
// tokens with a key derived from that secret. This lets in no one new, since it is offered only
// for what any fresh key may do.

const guestTokenLifetime = 5 * time.Minute

// guestResponse is the JSON of POST /_guest.
type guestResponse struct {
	Pubkey string `json:"pubkey"`
	// Authorization and Expiration are set only if a token was asked for.
	Authorization string `json:"authorization,omitempty"`
	Expiration    int64  `json:"expiration,omitempty"`
}

// guestKey derives a guest's secret key from its browser's secret. The derivation must never
// change, or guests would lose their files. It uses nothing of the server's, so it is the same on
// every node. Since the secret itself never signs, a real key that is sent by mistake is not used
// as one.
func guestKey(secret [32]byte) [32]byte { return signed.Derive(secret, "drupe guest key") }

// signForGuest answers POST /_guest with the guest's public key. Given a verb in the query's t, and
// a blob or share in x, it also signs a short-lived token for those. It answers 404 unless
// Options.Guests is set and the mode is Public: Options.Share if x names a share, and otherwise
// Options.Upload.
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
	response := guestResponse{Pubkey: hexOfKey(signed.PublicKey(key))}
	verb := c.Query("t")
	if verb == "" && c.Query("x") == "" {
		return sendUncachedJSON(c, response)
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
	grant := signed.Grant{Verb: verb, Host: signed.HostOf(s.options.PublicURL), Hashes: []string{named}, Life: guestTokenLifetime}
	token, err := grant.Sign(key, now)
	if err != nil {
		return err
	}
	response.Authorization, response.Expiration = token, now.Add(guestTokenLifetime).Unix()
	return sendUncachedJSON(c, response)
}
