package blossom

import (
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/reports"
	"github.com/drupe-cache/drupe/cache"
)

// Takedown is what becomes of a blob whose hash is blocked. A value that is not one of the
// constants, such as "", means Quarantine.
type Takedown string

// The takedowns.
const (
	// Quarantine moves the blob aside, until it is unblocked.
	Quarantine Takedown = "quarantine"
	// Delete removes it.
	Delete Takedown = "delete"
)

// adminHandler handles a request that was signed by the given admin.
type adminHandler func(c *fiber.Ctx, admin cache.Owner) error

func (s *Server) addAdminRoutes() {
	s.app.Get("/_admin/reports", s.requireAdmin(s.listReports))
	s.app.Delete("/_admin/reports/:hash", s.requireAdmin(s.dismissReports))
	s.app.Get("/_admin/blocks", s.requireAdmin(s.listBlocks))
	s.app.Put("/_admin/blocks/:hash", s.requireAdmin(s.block))
	s.app.Delete("/_admin/blocks/:hash", s.requireAdmin(s.unblock))
	s.app.Get("/_admin/bans", s.requireAdmin(s.listBans))
	s.app.Put("/_admin/bans/:key", s.requireAdmin(s.ban))
	s.app.Delete("/_admin/bans/:key", s.requireAdmin(s.unban))
	s.app.All("/_admin/*", s.requireAdmin(func(*fiber.Ctx, cache.Owner) error {
		return httperr.New(fiber.StatusNotFound, "under /_admin, GET reports, blocks or bans; PUT or DELETE blocks/<hash> or bans/<key>; DELETE reports/<hash>")
	}))
}

// requireAdmin wraps handle so that it runs only for a request that an admin has signed (NIP-98),
// with no body and no unknown query parameter.
func (s *Server) requireAdmin(handle adminHandler) fiber.Handler {
	return func(c *fiber.Ctx) error {
		signer, err := s.authenticateRequest(c)
		switch {
		case err != nil:
			return err
		case !s.isAdmin(signer):
			return httperr.New(fiber.StatusForbidden, "this key is not one of the server's admins")
		case bodyUnread(c.Context()):
			// The signature covers the URL and no body, so the URL must say everything.
			return httperr.New(fiber.StatusBadRequest, "admin routes take no body; give reason and action in the query")
		}
		for name := range c.Queries() {
			if name != "action" && name != "reason" { // a mistyped action could delete what was to be quarantined
				return httperr.New(fiber.StatusBadRequest, "admin routes take only the parameters action and reason")
			}
		}
		return handle(c, signer)
	}
}

// parseHash parses a blob's hash, and ignores an extension after it. Its error is a 400.
func parseHash(text string) (cache.Hash, error) {
	name, ok := parseBlobName(text)
	h := name.hash
	if !ok {
		return h, httperr.New(fiber.StatusBadRequest, "the blob must be named by its SHA-256, in 64 hex digits")
	}
	return h, nil
}

// decisionEntry is the JSON for who made a block or a ban, when and why.
type decisionEntry struct {
	By     string `json:"by,omitempty"`
	At     int64  `json:"at,omitempty"`
	Reason string `json:"reason,omitempty"`
}

func describeDecision(d cache.Decision) decisionEntry {
	entry := decisionEntry{At: unixOrZero(d.At), Reason: d.Reason}
	if d.By != (cache.Owner{}) {
		entry.By = hexOfKey(d.By)
	}
	return entry
}

// newDecision returns the record of a block or ban that admin makes now. A long reason is
// truncated.
func (s *Server) newDecision(admin cache.Owner, reason string) cache.Decision {
	return cache.Decision{By: admin, At: s.options.Now(), Reason: reports.Truncate(reason, reports.MaxNoteLength)}
}

// sendList answers with a JSON array that has describe's entry for each item of list. An empty list
// gives [], and never null.
func sendList[Item, Entry any](c *fiber.Ctx, list func() ([]Item, error), describe func(Item) Entry) error {
	items, err := list()
	if err != nil {
		return err
	}
	entries := make([]Entry, len(items))
	for i, item := range items {
		entries[i] = describe(item)
	}
	return sendUncachedJSON(c, entries)
}

// reportEntry is one entry of GET /_admin/reports.
type reportEntry struct {
	reports.Report
	// Held says whether the blob is in the store now.
	Held bool `json:"held"`
}

// listReports answers GET /_admin/reports with the reports that wait, newest first.
func (s *Server) listReports(c *fiber.Ctx, _ cache.Owner) error {
	return sendList(c, s.reports.All, func(r reports.Report) reportEntry {
		h, _ := cache.ParseHash(r.Blob)
		return reportEntry{r, s.store.Holds(h)}
	})
}

// dismissReports answers DELETE /_admin/reports/:hash. It deletes the waiting reports of one blob,
// or every report if the hash is "all".
func (s *Server) dismissReports(c *fiber.Ctx, admin cache.Owner) error {
	which := "all"
	if c.Params("hash") != which {
		h, err := parseHash(c.Params("hash"))
		if err != nil {
			return err
		}
		which = h.String()
	}
	count, err := s.reports.Dismiss(func(r reports.Report) bool { return which == "all" || r.Blob == which })
	if err != nil {
		return err
	}
	s.options.Log.Info().Str("blob", which).Int("reports", count).Str("by", hexOfKey(admin)).Msg("dismissed")
	return sendUncachedJSON(c, fiber.Map{"dismissed": count})
}

// blockEntry is the JSON for one blocked hash.
type blockEntry struct {
	SHA256 string `json:"sha256"`
	decisionEntry
	Quarantined bool `json:"quarantined"`
}

func describeBlock(b cache.Block) blockEntry {
	return blockEntry{b.Hash.String(), describeDecision(b.Decision), b.Quarantined}
}

func (s *Server) listBlocks(c *fiber.Ctx, _ cache.Owner) error {
	return sendList(c, s.store.Blocks, describeBlock)
}

// block answers PUT /_admin/blocks/:hash. The query's action overrides Options.Takedown.
func (s *Server) block(c *fiber.Ctx, admin cache.Owner) error {
	h, err := parseHash(c.Params("hash"))
	if err != nil {
		return err
	}
	action := Takedown(strings.ToLower(c.Query("action", string(s.options.Takedown))))
	if action != Quarantine && action != Delete {
		return httperr.New(fiber.StatusBadRequest, "action must be quarantine or delete")
	}
	block, err := s.takeDown(h, s.newDecision(admin, c.Query("reason")), action)
	if err != nil {
		return err
	}
	return sendUncachedJSON(c, describeBlock(block))
}

// takeDown blocks a hash, quarantines or deletes its blob as action says, and dismisses the blob's
// reports.
func (s *Server) takeDown(h cache.Hash, d cache.Decision, action Takedown) (cache.Block, error) {
	block, err := s.store.Block(h, d, action == Delete)
	if err != nil {
		return block, err
	}
	s.options.Log.Info().Stringer("blob", h).Bool("quarantined", block.Quarantined).Str("by", hexOfKey(d.By)).Msg("blocked")
	name := h.String()
	_, err = s.reports.Dismiss(func(r reports.Report) bool { return r.Blob == name })
	return block, err
}

// unblock answers DELETE /_admin/blocks/:hash. It lifts the block, and restores a quarantined blob
// unless its claims have all expired.
func (s *Server) unblock(c *fiber.Ctx, admin cache.Owner) error {
	h, err := parseHash(c.Params("hash"))
	if err != nil {
		return err
	}
	restored, err := s.store.Unblock(h)
	if err != nil {
		return err
	}
	s.options.Log.Info().Stringer("blob", h).Bool("restored", restored).Str("by", hexOfKey(admin)).Msg("unblocked")
	return sendUncachedJSON(c, fiber.Map{"sha256": h.String(), "restored": restored})
}

// banEntry is the JSON for one banned key.
type banEntry struct {
	Pubkey string `json:"pubkey"`
	decisionEntry
}

func describeBan(b cache.Ban) banEntry {
	return banEntry{hexOfKey(b.Owner), describeDecision(b.Decision)}
}

func (s *Server) listBans(c *fiber.Ctx, _ cache.Owner) error {
	return sendList(c, s.store.Bans, describeBan)
}

// ban answers PUT /_admin/bans/:key. It bans a key that is not an admin's, and dismisses the
// reports that the key has made.
func (s *Server) ban(c *fiber.Ctx, admin cache.Owner) error {
	key, err := parseKey(c.Params("key"))
	if err != nil {
		return err
	}
	if s.isAdmin(key) {
		return httperr.New(fiber.StatusConflict, "an admin cannot be banned; leave the key out of ADMIN_NPUBS, which is ALLOWED_NPUBS if it is not set")
	}
	ban, name := cache.Ban{Owner: key, Decision: s.newDecision(admin, c.Query("reason"))}, hexOfKey(key)
	if err := s.store.Ban(key, ban.Decision); err != nil {
		return err
	}
	s.options.Log.Info().Str("key", name).Str("by", hexOfKey(admin)).Msg("banned")
	if _, err := s.reports.Dismiss(func(r reports.Report) bool { return r.Reporter == name }); err != nil {
		return err
	}
	return sendUncachedJSON(c, describeBan(ban))
}

// unban answers DELETE /_admin/bans/:key.
func (s *Server) unban(c *fiber.Ctx, admin cache.Owner) error {
	key, err := parseKey(c.Params("key"))
	if err == nil {
		err = s.store.Unban(key)
	}
	if err != nil {
		return err
	}
	s.options.Log.Info().Str("key", hexOfKey(key)).Str("by", hexOfKey(admin)).Msg("unbanned")
	return sendUncachedJSON(c, fiber.Map{"pubkey": hexOfKey(key)})
}
