package blossom

import (
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/pubkey"
	"github.com/drupe-cache/drupe/wot"
)

// Mode says who may use a feature. Any other value, the empty one too, means Off.
type Mode string

// The modes, from closed to open.
const (
	// Off admits no one.
	Off Mode = "off"
	// Allowlist admits the keys in Options.Allowed.
	Allowlist Mode = "allowlist"
	// WebOfTrust admits those, and the keys that Options.Trust trusts.
	WebOfTrust Mode = "wot"
	// Public admits any valid signature.
	Public Mode = "public"
	// Open needs no signature. One that is sent must be valid, and makes its signer the owner.
	Open Mode = "open"
)

func (m Mode) isOn() bool { return m == Allowlist || m == WebOfTrust || m == Public || m == Open }

// Trust is a web of trust.
type Trust interface {
	Standing(key [32]byte) wot.Standing
}

// The reasons for a verdict, beside those that the web of trust gives.
const (
	reasonOff       wot.Reason = "off"
	reasonBanned    wot.Reason = "banned"
	reasonAnyone    wot.Reason = "anyone"
	reasonNotListed wot.Reason = "not_listed"
)

// verdict is whether a mode admits a key, and why.
type verdict wot.Standing

func (s *Server) judge(key cache.Owner, mode Mode) verdict {
	switch {
	case !mode.isOn():
		return verdict{Reason: reasonOff}
	case s.store.Banned(key):
		return verdict{Reason: reasonBanned}
	case slices.Contains(s.options.Allowed, key):
		return verdict{Reason: wot.Listed}
	case mode == Public || mode == Open:
		return verdict{Reason: reasonAnyone}
	case mode == WebOfTrust && s.options.Trust != nil:
		return verdict(s.options.Trust.Standing(key))
	}
	return verdict{Reason: reasonNotListed}
}

func (v verdict) admits() bool { return v.Reason == reasonAnyone || wot.Standing(v).Trusted() }

// why completes "this key".
func (v verdict) why() string {
	switch v.Reason {
	case reasonOff:
		return "is refused like all others, since that is turned off on this server"
	case reasonBanned:
		return "is banned on this server"
	case reasonAnyone:
		return "is admitted like any other"
	case reasonNotListed:
		return "is not on the server's allow list"
	case wot.Listed:
		return "is on the server's allow list"
	case wot.Followed:
		return "is followed by a key on the server's allow list"
	case wot.FollowedByFollows:
		return fmt.Sprintf("is followed by %d of the people whom the server's listed keys follow", v.Followers)
	case wot.Muted:
		return "is muted by a key on the server's allow list"
	case wot.Pending:
		return "is not known yet, since the server is still getting its web of trust from the relays; try again shortly"
	}
	return fmt.Sprintf("is not in the server's web of trust: it needs a follow from a listed key, "+
		"or from %d of the people whom those follow, and has %d", v.Needed, v.Followers)
}

// refusal is nil for a key that is admitted.
func (v verdict) refusal(subject string) error {
	switch {
	case v.admits():
		return nil
	case v.Reason == wot.Pending:
		return httperr.New(fiber.StatusServiceUnavailable, "%s %s", subject, v.why())
	}
	return httperr.New(fiber.StatusForbidden, "%s %s", subject, v.why())
}

func (s *Server) isAdmin(key cache.Owner) bool { return slices.Contains(s.options.Admins, key) }

// authenticate returns the request's token, checked for everything but the blob it names.
func (s *Server) authenticate(header *fasthttp.RequestHeader, verb string) (*auth.Token, error) {
	t, err := auth.Parse(string(header.Peek(fiber.HeaderAuthorization)), auth.BlossomKind)
	if err != nil {
		return nil, err
	}
	// Never the Host header: whoever replays a token meant for another server can set that.
	if err := t.Check(verb, s.options.PublicURL.Hostname(), s.options.Now()); err != nil {
		return nil, err
	}
	return t, nil
}

func (s *Server) authenticateRequest(c *fiber.Ctx) (cache.Owner, error) {
	t, err := auth.Parse(c.Get(fiber.HeaderAuthorization), auth.HTTPAuthKind)
	if err != nil {
		return cache.Owner{}, err
	}
	// Never the Host header, as for blob tokens.
	return t.Signer, t.CheckRequest(c.Method(), s.baseURL+c.OriginalURL(), s.options.Now())
}

// admitUploader returns the uploader's token, which is nil for an unsigned upload to an open server.
func (s *Server) admitUploader(header *fasthttp.RequestHeader, mode Mode, feature string) (*auth.Token, error) {
	switch {
	case !mode.isOn():
		return nil, httperr.New(fiber.StatusForbidden, "%s are turned off on this server", feature)
	case mode == Open && len(header.Peek(fiber.HeaderAuthorization)) == 0:
		return nil, nil
	}
	t, err := s.authenticate(header, auth.VerbUpload)
	if err != nil {
		return nil, err
	}
	return t, s.judge(t.Signer, mode).refusal("this key")
}

func hexOfKey(key cache.Owner) string { return hex.EncodeToString(key[:]) }

func parseKey(text string) (cache.Owner, error) {
	key, err := pubkey.Parse(text)
	if err != nil {
		return key, httperr.New(fiber.StatusBadRequest, "the key %v", err)
	}
	return key, nil
}
