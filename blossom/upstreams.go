package blossom

import (
	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/upstream"
)

// upstreamsPage starts with the fields that Almond has.
type upstreamsPage struct {
	Servers           []string       `json:"upstream_servers"`
	Count             int            `json:"count"`
	MaxDownloadSizeMB float64        `json:"max_download_size_mb"`
	Mode              upstream.Mode  `json:"mode"`
	Hints             Mode           `json:"hints"`
	Health            []sourceHealth `json:"health"`
}

type sourceHealth struct {
	URL          string  `json:"url"`
	State        string  `json:"state"`
	Requests     int64   `json:"requests"`
	Failures     int64   `json:"failures"`
	LatencyMS    float64 `json:"latency_ms"`
	LastSuccess  int64   `json:"last_success,omitempty"`
	LastFailure  int64   `json:"last_failure,omitempty"`
	LastError    string  `json:"last_error,omitempty"`
	RestingUntil int64   `json:"resting_until,omitempty"`
}

func (s *Server) describeUpstreams(c *fiber.Ctx) error {
	status := upstream.Status{Mode: upstream.Proxy}
	page := upstreamsPage{Servers: []string{}, Hints: s.hintMode(), Health: []sourceHealth{}}
	if s.options.Upstream != nil {
		status = s.options.Upstream.Status()
	}
	page.Count, page.MaxDownloadSizeMB, page.Mode = len(status.Servers), float64(status.MaxBytes)/(1<<20), status.Mode
	for _, h := range status.Servers {
		page.Servers = append(page.Servers, h.URL)
		page.Health = append(page.Health, sourceHealth{
			URL: h.URL, State: h.State, Requests: h.Requests, Failures: h.Failures,
			LatencyMS:   float64(h.Latency.Microseconds()) / 1000,
			LastSuccess: unixOrZero(h.LastSuccess), LastFailure: unixOrZero(h.LastFailure), LastError: h.LastError,
			RestingUntil: unixOrZero(h.RestingUntil),
		})
	}
	return sendFresh(c, page)
}
