package blossom

import (
	"encoding/json"
	"net/url"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream"
)

const maxMirrorBody = 16 << 10

func checkMirrorBodySize(size int64) error {
	if size > maxMirrorBody {
		return httperr.New(fiber.StatusRequestEntityTooLarge, `the body must be {"url": "..."}, in at most %d KiB`, maxMirrorBody>>10)
	}
	return nil
}

// permitMirror checks the headers of PUT /mirror: the access mode, the token and the size of the
// JSON body.
func (s *Server) permitMirror(ctx *fasthttp.RequestCtx) (*permit, error) {
	// 404 is what makes Amethyst upload instead.
	if !s.options.Mirror.isOn() && s.options.Upload.isOn() {
		return nil, httperr.New(fiber.StatusNotFound, "mirrors are turned off on this server; use PUT /upload")
	}
	p, err := s.permitStoring(&ctx.Request.Header, s.options.Mirror, "mirrors")
	if err == nil {
		err = checkMirrorBodySize(p.declared.size)
	}
	return p, err
}

// mirror answers PUT /mirror. It fetches the blob at the URL in the body, and stores it as an
// upload. The signer, if there is one, becomes an owner unless the server forgets uploaders.
func (s *Server) mirror(c *fiber.Ctx) error {
	p, err := permitOnce(c.Context(), s.permitMirror)
	if err != nil {
		return err
	}
	body, err := s.readJSONBody(c.Context(), checkMirrorBodySize)
	if err != nil {
		return err
	}
	from, err := parseMirrorBody(body)
	if err != nil {
		return err
	}
	m := upstream.Mirror{URL: from, Type: strings.Clone(c.Get("X-Content-Type")), Claim: s.claimFor(p), MaxBytes: s.options.MaxUploadBytes}
	m.Client = s.fetchingClient(c.Context())
	if m.Hash, m.Candidates = p.expectedHashes(from); m.Hash == nil && m.Candidates == nil && p.token != nil {
		return httperr.Unauthorized("no x tag of the token is a SHA-256")
	}
	// A client that was told by HEAD that we have a blob gives our own URL, though only an upstream may have it.
	if s.isOwnURL(from, c) {
		if named, _ := upstream.HashInURL(from); m.Hash == nil {
			return p.checkHash(named)
		}
		m.URL = nil
	}
	info, created, err := s.options.Upstream.Mirror(s.aborted, m)
	if err != nil {
		return err
	}
	return s.sendStored(c, "mirrored", m.Claim, created, s.describeStored(info))
}

// parseMirrorBody returns the URL in a mirror's JSON body. It must be http or https, with no user
// name or password.
func parseMirrorBody(body []byte) (*url.URL, error) {
	var request struct{ URL string }
	if err := json.Unmarshal(body, &request); err != nil || request.URL == "" {
		return nil, httperr.New(fiber.StatusBadRequest, `the body must be JSON: {"url": "https://..."}`)
	}
	from, err := url.Parse(strings.TrimSpace(request.URL))
	switch {
	case err != nil || from.Scheme != "http" && from.Scheme != "https" || from.Hostname() == "":
		return nil, httperr.New(fiber.StatusBadRequest, "url must be a whole http or https URL")
	case from.User != nil:
		return nil, httperr.New(fiber.StatusBadRequest, "url must not hold a user name or password")
	}
	return from, nil
}

// expectedHashes says which blob a mirror of from may store. It returns the one hash that the bytes
// must have, if X-SHA-256, the URL or the token settles that. Otherwise it returns the hashes that
// the token allows, which is nil if there is no token. A hash in the URL counts only if the permit
// covers it, since some servers name a converted image after its original.
func (p *permit) expectedHashes(from *url.URL) (*cache.Hash, []cache.Hash) {
	if p.declared.hash != nil {
		return p.declared.hash, nil
	}
	named, hasName := upstream.HashInURL(from)
	if hasName && p.checkHash(named) == nil {
		return &named, nil
	}
	if p.token == nil {
		return nil, nil
	}
	allowed := p.token.Blobs()
	if len(allowed) == 1 && !hasName {
		return &allowed[0], nil
	}
	return nil, allowed
}

// isOwnURL reports whether from is the URL of a blob on this server. It may trust the Host header,
// since a false one only means that nothing is fetched from that URL.
func (s *Server) isOwnURL(from *url.URL, c *fiber.Ctx) bool {
	_, hasName := upstream.HashInURL(from)
	folder := from.Path[:strings.LastIndexByte(from.Path, '/')+1]
	public := s.options.PublicURL
	return hasName && (strings.EqualFold(from.Host, public.Host) && strings.Trim(folder, "/") == strings.Trim(public.Path, "/") ||
		strings.EqualFold(from.Host, string(c.Request().Host())) && strings.Trim(folder, "/") == "")
}
