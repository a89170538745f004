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

func (s *Server) permitMirror(ctx *fasthttp.RequestCtx) (*permit, error) {
	// 404 is what makes Amethyst upload instead.
	if !s.options.Mirror.isOn() && s.options.Upload.isOn() {
		return nil, httperr.New(fiber.StatusNotFound, "mirrors are turned off on this server; use PUT /upload")
	}
	p, err := s.permitStoring(&ctx.Request.Header, s.options.Mirror, "mirrors")
	if err == nil {
		err = checkMirrorBodySize(p.hints.size)
	}
	return p, err
}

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
	if m.Hash, m.Candidates = p.expectedAt(from); m.Hash == nil && m.Candidates == nil && p.token != nil {
		return httperr.Unauthorized("no x tag of the token is a SHA-256")
	}
	// A client that was told by HEAD that we have a blob gives our own URL, though only an upstream may have it.
	if s.isOwn(from, c) {
		if named, _ := upstream.HashInURL(from); m.Hash == nil {
			return p.checkHash(named)
		}
		m.URL = nil
	}
	info, created, err := s.options.Upstream.Mirror(s.aborted, m)
	if err != nil {
		return err
	}
	return s.acknowledge(c, "mirrored", m.Claim, created, s.describeStored(info))
}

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

// expectedAt returns the blob that a URL must have if that can be told, or else
// those that the token allows. A URL's own name can mislead: some servers name a
// converted image after its original.
func (p *permit) expectedAt(from *url.URL) (*cache.Hash, []cache.Hash) {
	if p.hints.hash != nil {
		return p.hints.hash, nil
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

// isOwn may trust the Host header, since a wrong one only means that nothing is fetched from there.
func (s *Server) isOwn(from *url.URL, c *fiber.Ctx) bool {
	_, hasName := upstream.HashInURL(from)
	folder := from.Path[:strings.LastIndexByte(from.Path, '/')+1]
	public := s.options.PublicURL
	return hasName && (strings.EqualFold(from.Host, public.Host) && strings.Trim(folder, "/") == strings.Trim(public.Path, "/") ||
		strings.EqualFold(from.Host, string(c.Request().Host())) && strings.Trim(folder, "/") == "")
}
