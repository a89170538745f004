package blossom

import (
	"slices"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/reports"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/hex32"
)

const (
	maxReportBody = 64 << 10
	// maxActingAge is how old an admin's report may be and still take a blob down.
	maxActingAge = time.Hour
)

type Reports struct{ store *reports.Store }

func OpenReports(dir string) (*Reports, error) {
	store, err := reports.Open(dir)
	if err != nil {
		return nil, err
	}
	return &Reports{store}, nil
}

// reportAnswer has the fields that Almond's has.
type reportAnswer struct {
	Message   string   `json:"message"`
	Processed []string `json:"processed"`
	Action    string   `json:"action"`
}

func checkReportSize(size int64) error {
	if size > maxReportBody {
		return httperr.New(fiber.StatusRequestEntityTooLarge, "a report may have at most %d KiB", maxReportBody>>10)
	}
	return nil
}

// permitReport can tell little, since the signature is in the body.
func (s *Server) permitReport(ctx *fasthttp.RequestCtx) (*permit, error) {
	if !s.options.Report.isOn() {
		return nil, httperr.New(fiber.StatusNotFound, "reports are turned off on this server")
	}
	return &permit{}, checkReportSize(int64(ctx.Request.Header.ContentLength()))
}

func (s *Server) report(c *fiber.Ctx) error {
	if _, err := permitOnce(c.Context(), s.permitReport); err != nil {
		return err
	}
	body, err := s.readJSONBody(c.Context(), checkReportSize)
	if err != nil {
		return err
	}
	event, err := reports.ParseEvent(body)
	if err != nil {
		return err
	}
	answer := reportAnswer{Message: "the report is recorded for an admin", Action: "recorded"}
	// Clients publish reports on relays too, from where anyone can send an old one here.
	if s.isAdmin(event.Reporter) && event.CreatedAt.Time().After(s.options.Now().Add(-maxActingAge)) {
		answer = reportAnswer{Message: "the blobs are taken down and blocked", Action: string(s.options.Takedown)}
		err = s.actOn(event)
	} else {
		err = s.record(event)
	}
	if err != nil {
		return err
	}
	for _, h := range event.Blobs {
		answer.Processed = append(answer.Processed, h.String())
	}
	return sendFresh(c, answer)
}

// actOn lets each event act once, so that no one can send it again to undo an unblock.
func (s *Server) actOn(event *reports.Event) error {
	id, _ := hex32.Parse(event.ID)
	if s.reports.WasApplied(id) {
		if slices.ContainsFunc(event.Blobs, func(h cache.Hash) bool { return !s.store.Blocked(h) }) {
			return httperr.New(fiber.StatusConflict, "this report was acted on, and its block has been lifted since; sign a new one")
		}
		return nil
	}
	for _, h := range event.Blobs {
		if s.store.Blocked(h) { // perhaps to be kept in quarantine, whatever Options.Takedown says
			continue
		}
		reason := strings.Trim(event.Types[h]+": "+event.Content, ": ")
		if _, err := s.takeDown(h, s.decide(event.Reporter, reason), s.options.Takedown); err != nil {
			return err
		}
	}
	return s.reports.MarkApplied(id)
}

// record leaves in the complaint only the blobs that concern this server.
func (s *Server) record(event *reports.Event) error {
	if err := s.judge(event.Reporter, s.options.Report).refusal("this key"); err != nil && !s.isAdmin(event.Reporter) {
		return err
	}
	// A server that fetches blobs serves some that it does not hold.
	if !s.fetchesMisses() {
		event.Blobs = slices.DeleteFunc(event.Blobs, func(h cache.Hash) bool { return !s.store.Holds(h) && !s.store.Blocked(h) })
	}
	if len(event.Blobs) == 0 {
		return httperr.New(fiber.StatusNotFound, "this server holds none of the reported blobs")
	}
	if err := s.store.Admit(0); err != nil {
		return err
	}
	var filed []reports.Report
	content, allHeld := reports.Truncate(event.Content, reports.MaxNoteLength), true
	for _, h := range event.Blobs {
		if !s.store.Blocked(h) {
			filed = append(filed, reports.Report{
				Blob: h.String(), Reporter: event.PubKey, At: s.options.Now().Unix(),
				Type: event.Types[h], Content: content, Event: event.ID, CreatedAt: int64(event.CreatedAt),
			})
			allHeld = allHeld && s.store.Holds(h)
		}
	}
	if err := s.reports.Add(event.PubKey, filed, allHeld); err != nil {
		return err
	}
	for _, r := range filed {
		s.options.Log.Info().Str("blob", r.Blob).Str("by", r.Reporter).Msg("reported")
	}
	return nil
}
