package blossom

import (
	"slices"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"
)

// Mode says who may use a feature. Any other value, the empty one too, means Off.
type Mode string

// The modes, from closed to open.
const (
	// Off admits no one.
	Off Mode = "off"
	// Allowlist admits the keys in Options.Allowed.
	Allowlist Mode = "allowlist"
	// Public admits any valid signature.
	Public Mode = "public"
	// Open needs no signature. One that is sent must be valid, and makes its signer the owner.
	Open Mode = "open"
)

func (m Mode) isOn() bool { return m == Allowlist || m == Public || m == Open }

// authenticate returns the request's token, checked for everything but the blob it names.
func (s *Server) authenticate(header *fasthttp.RequestHeader, verb string) (*token, error) {
	value := header.Peek(fiber.HeaderAuthorization)
	if len(value) == 0 {
		return nil, unauthorized("this needs an Authorization header with a signed Nostr event")
	}
	t, err := parseToken(string(value))
	if err != nil {
		return nil, err
	}
	// Never the Host header: whoever replays a token meant for another server can set that.
	if err := t.check(verb, s.options.PublicURL.Hostname(), s.options.Now()); err != nil {
		return nil, err
	}
	return t, nil
}

// admitUploader returns the uploader's token, which is nil for an unsigned upload to an open server.
func (s *Server) admitUploader(header *fasthttp.RequestHeader, mode Mode, feature string) (*token, error) {
	switch {
	case !mode.isOn():
		return nil, refuse(fiber.StatusForbidden, "%s are turned off on this server", feature)
	case mode == Open && len(header.Peek(fiber.HeaderAuthorization)) == 0:
		return nil, nil
	}
	t, err := s.authenticate(header, verbUpload)
	if err == nil && mode == Allowlist && !slices.Contains(s.options.Allowed, t.signer) {
		return nil, refuse(fiber.StatusForbidden, "this key is not on the server's allow list")
	}
	return t, err
}
