package web

import (
	"strconv"

	"github.com/gofiber/fiber/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"github.com/drupe-cache/drupe/cache"
)

// metrics does not go through promhttp, whose adapter would read a request's body into memory.
func (o Options) metrics() fiber.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{o}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return func(c *fiber.Ctx) error {
		families, err := registry.Gather()
		if err != nil {
			return err
		}
		c.Set(fiber.HeaderContentType, string(expfmt.NewFormat(expfmt.TypeTextPlain)))
		c.Set(fiber.HeaderCacheControl, "no-store")
		for _, family := range families {
			if _, err := expfmt.MetricFamilyToText(c, family); err != nil {
				return err
			}
		}
		return nil
	}
}

// collector reads the counts when it is asked, so that requests pay nothing for Prometheus.
type collector struct{ Options }

// Describe names nothing, which lets Collect decide what there is.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	page := metricsPage(out)
	page.gauge("build_info", "Always 1, with the version as a label.", 1, "version", c.Version)
	c.collectTraffic(page)
	c.collectStorage(page)
	c.collectBucket(page)
	c.collectPeers(page)
}

func (c collector) collectTraffic(page metricsPage) {
	m := c.Meter
	received, _ := m.Received.Read()
	sent, _ := m.Sent.Read()
	page.counter("uploads_total", "Blobs acknowledged to an upload or a mirror.", m.Uploads.Load())
	page.counter("downloads_total", "Blobs and ranges sent to their end.", m.Downloads.Load())
	page.counter("received_bytes_total", "Bytes of uploads and chunks.", received)
	page.counter("sent_bytes_total", "Bytes of blobs sent.", sent)
	page.counter("hit_bytes_total", "Bytes sent of blobs that were held.", m.SentFromStore.Load())
	page.counter("hits_total", "Reads of a blob that was held.", m.Hits.Load())
	page.counter("misses_total", "Reads of a blob that was not held.", m.Misses.Load())
	page.counter("rate_limited_total", "Requests refused by the rate limit.", m.RateLimited.Load())
	page.gauge("connections", "Open connections of clients.", m.Connections.Load())

	durations := prometheus.NewDesc("drupe_request_duration_seconds", "From a request's first byte to its response's last.", []string{"route"}, nil)
	for _, a := range m.Answers() {
		page <- prometheus.MustNewConstHistogram(durations, a.Count, a.Seconds, a.Within, a.Route.String())
		for status, count := range a.ByStatus {
			page.counter("requests_total", "Requests answered.", int64(count), "route", a.Route.String(), "status", strconv.Itoa(status))
		}
	}
}

func (c collector) collectStorage(page metricsPage) {
	// The other metrics are needed most when the index cannot be read.
	if usage, err := c.Store.Usage(); err == nil {
		page.gauge("stored_bytes", "Bytes of the blobs held.", usage.Bytes)
		page.gauge("stored_files", "Files of the blobs held.", usage.Files)
	}
	page.gauge("max_stored_bytes", "MAX_TOTAL_SIZE, or 0 for no limit.", c.Limits.Bytes)
	page.gauge("max_stored_files", "MAX_TOTAL_FILES, or 0 for no limit.", c.Limits.Files)
	stats := c.Store.Stats()
	if stats.DiskFree >= 0 {
		page.gauge("disk_free_bytes", "Room on the storage folder's disk.", stats.DiskFree)
	}
	page.gauge("hot_bytes", "Memory that the hot tier takes.", stats.HotBytes)
	page.gauge("open_blobs", "Blobs whose files are kept open.", stats.OpenFiles)
	page.gauge("unfinished_uploads", "Chunked uploads that wait for more.", stats.Unfinished.Files)
	page.gauge("unfinished_bytes", "Bytes of those uploads.", stats.Unfinished.Bytes)
	page.gauge("shares", "Private links whose content is held.", stats.Rooms.Files)
	page.gauge("share_bytes", "Bytes of that content.", stats.Rooms.Bytes)
	for reason, gone := range map[string]cache.Usage{"full": stats.Evictions.Full, "expired": stats.Evictions.Expired, "aged": stats.Evictions.Aged} {
		page.counter("evictions_total", "Blobs that left by a limit or their expiry.", gone.Files, "reason", reason)
		page.counter("evicted_bytes_total", "Bytes of those blobs.", gone.Bytes, "reason", reason)
	}
}

func (c collector) collectPeers(page metricsPage) {
	if c.Upstream != nil {
		for i, server := range c.Upstream.Status().Servers {
			// Two servers may differ only in their credentials, which are left out.
			labels := []string{"server", server.URL, "position", strconv.Itoa(i + 1)}
			page.counter("upstream_requests_total", "Requests to one of UPSTREAM_SERVERS.", server.Requests, labels...)
			page.counter("upstream_failures_total", "Those of them that failed.", server.Failures, labels...)
		}
	}
	if c.Network == nil {
		return
	}
	status := c.Network.Status()
	var failing int64
	for _, relay := range status.Relays {
		if relay.State == "failing" {
			failing++
		}
	}
	page.gauge("relays", "Relays in use.", int64(len(status.Relays)))
	page.gauge("relays_failing", "Those of them whose last use failed.", failing)
	if status.Graph != nil {
		page.gauge("trusted_keys", "Keys in the web of trust.", int64(status.Graph.Trusted()))
	}
}

// metricsPage takes labels as names and values in turn.
type metricsPage chan<- prometheus.Metric

func (p metricsPage) counter(name, help string, value int64, labels ...string) {
	p.add(prometheus.CounterValue, name, help, value, labels)
}

func (p metricsPage) gauge(name, help string, value int64, labels ...string) {
	p.add(prometheus.GaugeValue, name, help, value, labels)
}

func (p metricsPage) add(kind prometheus.ValueType, name, help string, value int64, labels []string) {
	named := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		named[labels[i]] = labels[i+1]
	}
	// The registry collects on goroutines of its own, where a panic would end the process.
	if metric, err := prometheus.NewConstMetric(prometheus.NewDesc("drupe_"+name, help, nil, named), kind, float64(value)); err == nil {
		p <- metric
	}
}
