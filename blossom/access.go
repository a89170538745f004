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

// Mode says who may use a feature. A value that is not one of the constants, such as "", means
// Off.
type Mode string

// The modes, from closed to open.
const (
	// Off admits no one.
	Off Mode = "off"
	// Allowlist admits the keys in Options.Allowed.
	Allowlist Mode = "allowlist"
	// WebOfTrust admits the keys in Options.Allowed, and the keys that Options.Trust trusts.
	WebOfTrust Mode = "wot"
	// Public admits any key that signs and is not banned.
	Public Mode = "public"
	// Open needs no signature. One that is sent must be valid, and makes its signer the owner
	// unless ForgetUploaders is set.
	Open Mode = "open"
)

// isOn reports whether the mode admits anyone at all.
func (m Mode) isOn() bool { return m == Allowlist || m == WebOfTrust || m == Public || m == Open }

// Trust is a web of trust. Standing says whether it trusts a key, and why.
type Trust interface {
	Standing(key [32]byte) wot.Standing
}

// The reasons for an accessResult, beside those that the web of trust gives.
const (
	reasonOff       wot.Reason = "off"
	reasonBanned    wot.Reason = "banned"
	reasonAnyone    wot.Reason = "anyone"
	reasonNotListed wot.Reason = "not_listed"
)

// accessResult says whether a mode admits a key, and why.
type accessResult wot.Standing

// checkAccess decides whether mode admits key. A ban counts before the allow list and the web of
// trust.
func (s *Server) checkAccess(key cache.Owner, mode Mode) accessResult {
	switch {
	case !mode.isOn():
		return accessResult{Reason: reasonOff}
	case s.store.Banned(key):
		return accessResult{Reason: reasonBanned}
	case slices.Contains(s.options.Allowed, key):
		return accessResult{Reason: wot.Listed}
	case mode == Public || mode == Open:
		return accessResult{Reason: reasonAnyone}
	case mode == WebOfTrust && s.options.Trust != nil:
		return accessResult(s.options.Trust.Standing(key))
	}
	return accessResult{Reason: reasonNotListed}
}

// allowed reports whether the key is admitted.
func (a accessResult) allowed() bool { return a.Reason == reasonAnyone || wot.Standing(a).Trusted() }

// explain returns the reason in words, as the rest of a sentence that starts with "this key".
func (a accessResult) explain() string {
	switch a.Reason {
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
		return fmt.Sprintf("is followed by %d of the people whom the server's listed keys follow", a.Followers)
	case wot.Muted:
		return "is muted by a key on the server's allow list"
	case wot.Pending:
		return "is not known yet, since the server is still getting its web of trust from the relays; try again shortly"
	}
	return fmt.Sprintf("is not in the server's web of trust: it needs a follow from a listed key, "+
		"or from %d of the people whom those follow, and has %d", a.Needed, a.Followers)
}

// asError returns nil for a key that is admitted. Otherwise it returns a 403, or a 503 while the
// web of trust is still loading. subject starts the error's sentence, as in "this key".
func (a accessResult) asError(subject string) error {
	switch {
	case a.allowed():
		return nil
	case a.Reason == wot.Pending:
		return httperr.New(fiber.StatusServiceUnavailable, "%s %s", subject, a.explain())
	}
	return httperr.New(fiber.StatusForbidden, "%s %s", subject, a.explain())
}

func (s *Server) isAdmin(key cache.Owner) bool { return slices.Contains(s.options.Admins, key) }

// authenticate returns the request's Blossom token, verified for this verb, server and time. The
// caller must still check that it names the right blob, and that its signer is allowed.
func (s *Server) authenticate(header *fasthttp.RequestHeader, verb string) (*auth.Token, error) {
	t, err := auth.Parse(string(header.Peek(fiber.HeaderAuthorization)), auth.BlossomKind)
	if err != nil {
		return nil, err
	}
	// The host comes from PublicURL and never from the Host header, which whoever replays a token
	// meant for another server can set.
	if err := t.Check(verb, s.options.PublicURL.Hostname(), s.options.Now()); err != nil {
		return nil, err
	}
	return t, nil
}

// authenticateRequest returns the key that signed this request's method and URL (NIP-98). The key
// means nothing if there is an error.
func (s *Server) authenticateRequest(c *fiber.Ctx) (cache.Owner, error) {
	t, err := auth.Parse(c.Get(fiber.HeaderAuthorization), auth.HTTPAuthKind)
	if err != nil {
		return cache.Owner{}, err
	}
	// The URL comes from PublicURL and never from the Host header, for the reason given in authenticate.
	return t.Signer, t.CheckRequest(c.Method(), s.baseURL+c.OriginalURL(), s.options.Now())
}

// authorizeUploader checks that mode lets the request's signer store something, and returns the
// upload token. The token is nil for an unsigned request in the mode Open. feature is the plural
// noun for the refusal, such as "uploads".
func (s *Server) authorizeUploader(header *fasthttp.RequestHeader, mode Mode, feature string) (*auth.Token, error) {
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
	return t, s.checkAccess(t.Signer, mode).asError("this key")
}

func hexOfKey(key cache.Owner) string { return hex.EncodeToString(key[:]) }

// parseKey parses a public key that a client gave. Its error is a 400.
func parseKey(text string) (cache.Owner, error) {
	key, err := pubkey.Parse(text)
	if err != nil {
		return key, httperr.New(fiber.StatusBadRequest, "the key %v", err)
	}
	return key, nil
}
