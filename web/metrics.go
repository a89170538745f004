package web

import (
	"strconv"

	"github.com/gofiber/fiber/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"github.com/drupe-cache/drupe/cache"
)

// metrics returns the handler of /metrics. It does not use promhttp, whose Fiber adapter would
// read a request's body into memory.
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

// collector is the Prometheus collector of Drupe's own metrics. It reads the counters at each
// scrape, so that requests pay nothing for Prometheus.
type collector struct{ Options }

// Describe sends no descriptions. That makes the collector unchecked, so Collect may send
// different metrics at each scrape.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	sink := metricsSink(out)
	sink.gauge("build_info", "Always 1, with the version as a label.", 1, "version", c.Version)
	c.collectTraffic(sink)
	c.collectStorage(sink)
	c.collectBucket(sink)
	c.collectPeers(sink)
}

func (c collector) collectTraffic(sink metricsSink) {
	m := c.Meter
	received, _ := m.Received.Read()
	sent, _ := m.Sent.Read()
	sink.counter("uploads_total", "Blobs acknowledged to an upload or a mirror.", m.Uploads.Load())
	sink.counter("downloads_total", "Blobs and ranges sent to their end.", m.Downloads.Load())
	sink.counter("received_bytes_total", "Bytes of uploads and chunks.", received)
	sink.counter("sent_bytes_total", "Bytes of blobs sent.", sent)
	sink.counter("hit_bytes_total", "Bytes sent of blobs that were held.", m.SentFromStore.Load())
	sink.counter("hits_total", "Reads of a blob that was held.", m.Hits.Load())
	sink.counter("misses_total", "Reads of a blob that was not held.", m.Misses.Load())
	sink.counter("rate_limited_total", "Requests refused by the rate limit.", m.RateLimited.Load())
	sink.gauge("connections", "Open connections of clients.", m.Connections.Load())

	durations := prometheus.NewDesc("drupe_request_duration_seconds", "From a request's first byte to its response's last.", []string{"route"}, nil)
	for _, a := range m.Answers() {
		sink <- prometheus.MustNewConstHistogram(durations, a.Count, a.Seconds, a.Within, a.Route.String())
		for status, count := range a.ByStatus {
			sink.counter("requests_total", "Requests answered.", int64(count), "route", a.Route.String(), "status", strconv.Itoa(status))
		}
	}
}

func (c collector) collectStorage(sink metricsSink) {
	// An unreadable index drops only these two, since the other metrics are needed most then.
	if usage, err := c.Store.Usage(); err == nil {
		sink.gauge("stored_bytes", "Bytes of the blobs held.", usage.Bytes)
		sink.gauge("stored_files", "Files of the blobs held.", usage.Files)
	}
	sink.gauge("max_stored_bytes", "MAX_TOTAL_SIZE, or 0 for no limit.", c.Limits.Bytes)
	sink.gauge("max_stored_files", "MAX_TOTAL_FILES, or 0 for no limit.", c.Limits.Files)
	stats := storeStats(c.Store)
	if stats.DiskFree >= 0 {
		sink.gauge("disk_free_bytes", "Room on the storage folder's disk.", stats.DiskFree)
	}
	sink.gauge("hot_bytes", "Memory that the hot tier takes.", stats.HotBytes)
	sink.gauge("open_blobs", "Blobs whose files are kept open.", stats.OpenFiles)
	sink.gauge("unfinished_uploads", "Chunked uploads that wait for more.", stats.Unfinished.Files)
	sink.gauge("unfinished_bytes", "Bytes of those uploads.", stats.Unfinished.Bytes)
	sink.gauge("shares", "Private links whose content is held.", stats.Rooms.Files)
	sink.gauge("share_bytes", "Bytes of that content.", stats.Rooms.Bytes)
	for reason, gone := range map[string]cache.Usage{"full": stats.Evictions.Full, "expired": stats.Evictions.Expired, "aged": stats.Evictions.Aged} {
		sink.counter("evictions_total", "Blobs that left by a limit or their expiry.", gone.Files, "reason", reason)
		sink.counter("evicted_bytes_total", "Bytes of those blobs.", gone.Bytes, "reason", reason)
	}
	sink.gauge("trash_files", "Uploads that a tightened limit has removed, and that can come back.", stats.Trash.Files)
	sink.gauge("trash_bytes", "Bytes of those uploads.", stats.Trash.Bytes)
	collectIntegrity(sink, stats)
}

// collectIntegrity sends the metrics of checking and healing the stored files.
func collectIntegrity(sink metricsSink, stats cache.Stats) {
	sink.counter("checked_files_total", "Stored files that were hashed again.", stats.Checked.Files)
	sink.counter("checked_bytes_total", "Bytes of those files.", stats.Checked.Bytes)
	sink.counter("damage_found_total", "Stored files that did not hash to their names.", stats.DamageFound)
	sink.counter("healed_total", "Damaged blobs that were made whole.", stats.Healed)
	sink.gauge("damaged_files", "Blobs that wait to be healed.", stats.Damaged.Files)
	sink.gauge("missing_files", "Blobs whose files are gone.", stats.Missing.Files)
	sink.add(prometheus.GaugeValue, "scrub_progress_ratio", "The part of the scrub's current pass that is done.", stats.ScrubProgress, nil)
	if !stats.ScrubFinished.IsZero() {
		sink.gauge("scrub_finished_timestamp_seconds", "When the scrub's last pass ended.", stats.ScrubFinished.Unix())
	}
}

// collectPeers sends the metrics of the upstream servers, the relays and the web of trust.
func (c collector) collectPeers(sink metricsSink) {
	if c.Upstream != nil {
		for i, server := range c.Upstream.Status().Servers {
			// The position tells apart servers that differ only in their credentials, which are left out.
			labels := []string{"server", server.URL, "position", strconv.Itoa(i + 1)}
			sink.counter("upstream_requests_total", "Requests to one of UPSTREAM_SERVERS.", server.Requests, labels...)
			sink.counter("upstream_failures_total", "Those of them that failed.", server.Failures, labels...)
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
	sink.gauge("relays", "Relays in use.", int64(len(status.Relays)))
	sink.gauge("relays_failing", "Those of them whose last use failed.", failing)
	if status.Graph != nil {
		sink.gauge("trusted_keys", "Keys in the web of trust.", int64(status.Graph.Trusted()))
	}
}

// metricsSink sends metrics to a scrape, with "drupe_" before each name. Its methods take labels
// as alternating names and values.
type metricsSink chan<- prometheus.Metric

func (p metricsSink) counter(name, help string, value int64, labels ...string) {
	p.add(prometheus.CounterValue, name, help, float64(value), labels)
}

func (p metricsSink) gauge(name, help string, value int64, labels ...string) {
	p.add(prometheus.GaugeValue, name, help, float64(value), labels)
}

func (p metricsSink) add(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	named := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		named[labels[i]] = labels[i+1]
	}
	// A bad metric is dropped. MustNewConstMetric would panic on one of the registry's own
	// goroutines, and end the process.
	if metric, err := prometheus.NewConstMetric(prometheus.NewDesc("drupe_"+name, help, nil, named), kind, value); err == nil {
		p <- metric
	}
}
