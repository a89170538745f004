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
	// maxTakedownAge is how old an admin's report may be and still take a blob down, and
	// maxTakedownLead how far ahead it may be dated, for a client whose clock is fast.
	maxTakedownAge  = time.Hour
	maxTakedownLead = 5 * time.Minute
)

// Reports keeps the reports that wait for an admin. It may be used concurrently.
type Reports struct {
	_     [0]func() // keeps the type from being comparable, which would be a promise
	store *reports.Store
}

// OpenReports reads the reports in the folder dir, whose parent must exist. It also keeps a second
// folder beside dir, with "-acted" added to the name.
func OpenReports(dir string) (*Reports, error) {
	store, err := reports.Open(dir)
	if err != nil {
		return nil, err
	}
	return &Reports{store: store}, nil
}

// reportResponse is the JSON of PUT /report. It has the same fields as Almond's.
type reportResponse struct {
	Message   string   `json:"message"`
	Processed []string `json:"processed"`
	Action    string   `json:"action"`
}

// checkReportSize refuses a report's body of more than maxReportBody bytes.
func checkReportSize(size int64) error {
	if size > maxReportBody {
		return httperr.New(fiber.StatusRequestEntityTooLarge, "a report may have at most %d KiB", maxReportBody>>10)
	}
	return nil
}

// permitReport checks the headers of PUT /report. It can check only the access mode and the size,
// since the signature is in the body.
func (s *Server) permitReport(ctx *fasthttp.RequestCtx) (*permit, error) {
	if !s.options.Report.isOn() {
		return nil, httperr.New(fiber.StatusNotFound, "reports are turned off on this server")
	}
	return &permit{}, checkReportSize(int64(ctx.Request.Header.ContentLength()))
}

// report answers PUT /report. An admin's recent report takes its blobs down at once. Any other
// report waits for an admin, if queueReport accepts it.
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
	response := reportResponse{Message: "the report is recorded for an admin", Action: "recorded"}
	if s.isAdmin(event.Reporter) && s.isRecent(event) {
		response = reportResponse{Message: "the blobs are taken down and blocked", Action: string(s.options.Takedown)}
		err = s.applyAdminReport(event)
	} else {
		err = s.queueReport(event)
	}
	if err != nil {
		return err
	}
	for _, h := range event.Blobs {
		response.Processed = append(response.Processed, h.String())
	}
	return sendUncachedJSON(c, response)
}

// isRecent reports whether an event is dated close enough to now to take blobs down. Clients
// publish reports on relays too, from where anyone can send one here at any time.
func (s *Server) isRecent(event *reports.Event) bool {
	now, created := s.options.Now(), int64(event.CreatedAt)
	return created > now.Add(-maxTakedownAge).Unix() && created <= now.Add(maxTakedownLead).Unix()
}

// applyAdminReport takes down the blobs that an admin's report names. Each event is applied only
// once, so that no one can send it again to undo an unblock.
func (s *Server) applyAdminReport(event *reports.Event) error {
	id, _ := hex32.Parse(event.ID)
	if s.reports.WasApplied(id) {
		if slices.ContainsFunc(event.Blobs, func(h cache.Hash) bool { return !s.store.Blocked(h) }) {
			return httperr.New(fiber.StatusConflict, "this report was acted on, and its block has been lifted since; sign a new one")
		}
		return nil
	}
	for _, h := range event.Blobs {
		if s.store.Blocked(h) { // an earlier block may keep it in quarantine, whatever Options.Takedown says
			continue
		}
		reason := strings.Trim(event.Types[h]+": "+event.Content, ": ")
		if _, err := s.takeDown(h, s.newDecision(event.Reporter, reason), s.options.Takedown); err != nil {
			return err
		}
	}
	return s.reports.MarkApplied(id, int64(event.CreatedAt))
}

// queueReport stores a report for an admin to see, if its signer may report. On a server that
// fetches no misses, it first removes from event.Blobs those that are neither stored nor blocked.
func (s *Server) queueReport(event *reports.Event) error {
	if err := s.checkAccess(event.Reporter, s.options.Report).asError("this key"); err != nil && !s.isAdmin(event.Reporter) {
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
