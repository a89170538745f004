package blossom

import (
	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/upstream"
)

// upstreamsResponse is the JSON of GET /_upstream. Its first fields are those that Almond has.
type upstreamsResponse struct {
	Servers           []string       `json:"upstream_servers"`
	Count             int            `json:"count"`
	MaxDownloadSizeMB float64        `json:"max_download_size_mb"`
	Mode              upstream.Mode  `json:"mode"`
	Hints             Mode           `json:"hints"`
	Health            []sourceHealth `json:"health"`
}

// sourceHealth is the JSON for how one configured upstream has been answering. Times are in Unix
// seconds.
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

// describeUpstreams answers GET /_upstream with the configured upstreams and their health.
func (s *Server) describeUpstreams(c *fiber.Ctx) error {
	status := upstream.Status{Mode: upstream.Proxy}
	response := upstreamsResponse{Servers: []string{}, Hints: s.hintMode(), Health: []sourceHealth{}}
	if s.options.Upstream != nil {
		status = s.options.Upstream.Status()
	}
	response.Count, response.MaxDownloadSizeMB, response.Mode = len(status.Servers), float64(status.MaxBytes)/(1<<20), status.Mode
	for _, h := range status.Servers {
		response.Servers = append(response.Servers, h.URL)
		response.Health = append(response.Health, sourceHealth{
			URL: h.URL, State: h.State, Requests: h.Requests, Failures: h.Failures,
			LatencyMS:   float64(h.Latency.Microseconds()) / 1000,
			LastSuccess: unixOrZero(h.LastSuccess), LastFailure: unixOrZero(h.LastFailure), LastError: h.LastError,
			RestingUntil: unixOrZero(h.RestingUntil),
		})
	}
	return sendUncachedJSON(c, response)
}
