package blossom

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/nbd-wtf/go-nostr"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	reportKind       = 1984
	maxReportBody    = 64 << 10
	maxReportedBlobs = 100
	// maxNoteLength and maxTypeLength are how many bytes are kept of what a reporter or an admin writes.
	maxNoteLength = 1000
	maxTypeLength = 64
	// maxActingAge is how old an admin's report may be and still take a blob down.
	maxActingAge = time.Hour
)

// reportAnswer has the fields that Almond's has.
type reportAnswer struct {
	Message   string   `json:"message"`
	Processed []string `json:"processed"`
	Action    string   `json:"action"`
}

// complaint is a verified NIP-56 event.
type complaint struct {
	nostr.Event
	reporter cache.Owner
	blobs    []cache.Hash
	types    map[cache.Hash]string
}

func checkReportSize(size int64) error {
	if size > maxReportBody {
		return refuse(fiber.StatusRequestEntityTooLarge, "a report may have at most %d KiB", maxReportBody>>10)
	}
	return nil
}

// permitReport can tell little, since the signature is in the body.
func (s *Server) permitReport(ctx *fasthttp.RequestCtx) (*permit, error) {
	if !s.options.Report.isOn() {
		return nil, refuse(fiber.StatusNotFound, "reports are turned off on this server")
	}
	return &permit{}, checkReportSize(int64(ctx.Request.Header.ContentLength()))
}

func parseComplaint(body []byte) (*complaint, error) {
	c := &complaint{types: map[cache.Hash]string{}}
	if json.Unmarshal(body, &c.Event) != nil || c.Kind != reportKind {
		return nil, refuse(fiber.StatusBadRequest, "the body must be a signed Nostr event of kind %d, in JSON", reportKind)
	}
	var err error
	if c.reporter, err = signed.Author(&c.Event); err != nil {
		return nil, unauthorized("the report's %v", err)
	}
	for _, tag := range c.Tags {
		if len(tag) < 2 || tag[0] != "x" {
			continue
		}
		h, ok := cache.ParseHash(tag[1])
		if _, repeated := c.types[h]; ok && !repeated {
			c.blobs, c.types[h] = append(c.blobs, h), clip(strings.Join(tag[2:min(len(tag), 3)], ""), maxTypeLength)
		}
	}
	if len(c.blobs) == 0 || len(c.blobs) > maxReportedBlobs {
		return nil, refuse(fiber.StatusBadRequest, "the report must have from 1 to %d x tags with a blob's SHA-256", maxReportedBlobs)
	}
	return c, nil
}

// clip cuts between characters. Its result shares no memory with the request.
func clip(text string, length int) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), length)], ""))
}

func (s *Server) report(c *fiber.Ctx) error {
	if _, err := permitOnce(c.Context(), s.permitReport); err != nil {
		return err
	}
	body, err := s.readJSONBody(c.Context(), checkReportSize)
	if err != nil {
		return err
	}
	complaint, err := parseComplaint(body)
	if err != nil {
		return err
	}
	answer := reportAnswer{Message: "the report is recorded for an admin", Action: "recorded"}
	// Clients publish reports on relays too, from where anyone can send an old one here.
	if s.isAdmin(complaint.reporter) && complaint.CreatedAt.Time().After(s.options.Now().Add(-maxActingAge)) {
		answer = reportAnswer{Message: "the blobs are taken down and blocked", Action: string(s.options.Takedown)}
		err = s.actOn(complaint)
	} else {
		err = s.record(complaint)
	}
	if err != nil {
		return err
	}
	for _, h := range complaint.blobs {
		answer.Processed = append(answer.Processed, h.String())
	}
	return sendFresh(c, answer)
}

// actOn lets each event act once, so that no one can send it again to undo an unblock.
func (s *Server) actOn(c *complaint) error {
	id, _ := hex32.Parse(c.ID)
	if s.options.Reports.acted.Has(id) {
		if slices.ContainsFunc(c.blobs, func(h cache.Hash) bool { return !s.store.Blocked(h) }) {
			return refuse(fiber.StatusConflict, "this report was acted on, and its block has been lifted since; sign a new one")
		}
		return nil
	}
	for _, h := range c.blobs {
		if s.store.Blocked(h) { // perhaps to be kept in quarantine, whatever Options.Takedown says
			continue
		}
		reason := strings.Trim(c.types[h]+": "+c.Content, ": ")
		if _, err := s.takeDown(h, s.decide(c.reporter, reason), s.options.Takedown); err != nil {
			return err
		}
	}
	return s.options.Reports.acted.Put(id, struct{}{})
}

// record leaves in the complaint only the blobs that concern this server.
func (s *Server) record(c *complaint) error {
	if err := s.judge(c.reporter, s.options.Report).refusal("this key"); err != nil && !s.isAdmin(c.reporter) {
		return err
	}
	// A server that fetches blobs serves some that it does not hold.
	if !s.fetchesMisses() {
		c.blobs = slices.DeleteFunc(c.blobs, func(h cache.Hash) bool { return !s.store.Holds(h) && !s.store.Blocked(h) })
	}
	if len(c.blobs) == 0 {
		return refuse(fiber.StatusNotFound, "this server holds none of the reported blobs")
	}
	if err := s.store.Admit(0); err != nil {
		return err
	}
	var reports []report
	content, allHeld := clip(c.Content, maxNoteLength), true
	for _, h := range c.blobs {
		if !s.store.Blocked(h) {
			reports = append(reports, report{h.String(), c.PubKey, s.options.Now().Unix(), c.types[h], content, c.ID, int64(c.CreatedAt)})
			allHeld = allHeld && s.store.Holds(h)
		}
	}
	if err := s.options.Reports.add(c.PubKey, reports, allHeld); err != nil {
		return err
	}
	for _, r := range reports {
		s.options.Log.Info().Str("blob", r.Blob).Str("by", r.Reporter).Msg("reported")
	}
	return nil
}
