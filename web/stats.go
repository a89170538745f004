package web

import (
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/wot"
)

const bytesPerMegabit = 1e6 / 8

// statsResponse is the JSON of /_stats.
type statsResponse struct {
	Summary summaryStats `json:"stats"`
	// UploadRate and DownloadRate are in bytes per second.
	UploadRate   int64 `json:"upload_throughput"`
	DownloadRate int64 `json:"download_throughput"`

	UptimeSeconds int64          `json:"uptime_seconds"`
	Traffic       trafficStats   `json:"traffic"`
	Cache         cacheStats     `json:"cache"`
	Unfinished    amount         `json:"unfinished_uploads"`
	Shares        amount         `json:"shares"`
	Trash         amount         `json:"trash"`
	Integrity     integrityStats `json:"integrity"`
	// Trust is null unless a feature uses the web of trust.
	Trust       *trustStats  `json:"trust"`
	ServerLists int          `json:"server_lists"`
	Relays      []relayStats `json:"relays"`
	Bucket      *bucketStats `json:"bucket,omitempty"`
}

// summaryStats holds the totals in /_stats, under the JSON names that the Almond server uses.
type summaryStats struct {
	Uploads      int64   `json:"files_uploaded"`
	Downloads    int64   `json:"files_downloaded"`
	UploadMbps   float64 `json:"upload_throughput_mbps"`
	DownloadMbps float64 `json:"download_throughput_mbps"`
	Files        int64   `json:"total_files"`
	Bytes        int64   `json:"total_size_bytes"`
	MB           float64 `json:"total_size_mb"`
	MaxMB        float64 `json:"max_total_size_mb"`
	MaxFiles     int64   `json:"max_total_files"`
	UsagePercent float64 `json:"storage_usage_percent"`
}

// trafficStats holds the bytes moved and the requests rate-limited since the start, and the
// connections that are open.
type trafficStats struct {
	Received    int64 `json:"received_bytes"`
	Sent        int64 `json:"sent_bytes"`
	Connections int64 `json:"connections"`
	RateLimited int64 `json:"rate_limited"`
}

// cacheStats holds the hits, misses and evictions since the start.
type cacheStats struct {
	Hits   int64 `json:"hits"`
	Misses int64 `json:"misses"`
	// HitRatio is 0 until there has been a read.
	HitRatio     float64 `json:"hit_ratio"`
	HitBytes     int64   `json:"hit_bytes"`
	Evictions    int64   `json:"evictions"`
	EvictedBytes int64   `json:"evicted_bytes"`
}

// integrityStats holds what has been hashed again, found damaged and healed since the start, the
// blobs that are damaged or missing now, and how far the scrub has come.
type integrityStats struct {
	Checked amount `json:"checked"`
	Found   int64  `json:"found"`
	Healed  int64  `json:"healed"`
	Damaged amount `json:"damaged"`
	Missing amount `json:"missing"`
	// ScrubProgress is from 0 to 1. ScrubFinished is in Unix seconds, and 0 until a pass has ended.
	ScrubProgress float64 `json:"scrub_progress"`
	ScrubFinished int64   `json:"scrub_finished"`
}

// amount is a number of items, and their total size.
type amount struct {
	Count int64 `json:"count"`
	Bytes int64 `json:"bytes"`
}

func amountOf(u cache.Usage) amount { return amount{u.Files, u.Bytes} }

// trustStats holds the counts of the web of trust.
type trustStats struct {
	Trusted           int  `json:"trusted"`
	Listed            int  `json:"listed"`
	Followed          int  `json:"followed"`
	FollowedByFollows int  `json:"followed_by_follows"`
	Muted             int  `json:"muted"`
	FollowLists       int  `json:"follow_lists"`
	MinFollowers      int  `json:"min_followers"`
	Complete          bool `json:"complete"`
	// AgeSeconds is null until a crawl has finished.
	AgeSeconds *int64 `json:"age_seconds"`
}

// relayStats is the state of one relay. Its times are in Unix seconds.
type relayStats struct {
	URL         string `json:"url"`
	State       string `json:"state"`
	Events      int64  `json:"events"`
	Rejected    int64  `json:"rejected"`
	LastSuccess int64  `json:"last_success,omitempty"`
	LastFailure int64  `json:"last_failure,omitempty"`
	LastError   string `json:"last_error,omitempty"`
}

// stats serves /_stats. The content of private links is counted in the bucket's totals if there is
// a bucket, and otherwise in the local store's.
func (o Options) stats(c *fiber.Ctx) error {
	usage, err := o.Store.Usage()
	if err != nil {
		return err
	}
	stats, bucket := storeStats(o.Store), o.Store.BucketStats()
	if bucket == nil {
		usage = cache.Usage{Bytes: usage.Bytes + stats.Rooms.Bytes, Files: usage.Files + stats.Rooms.Files}
	}
	page := statsResponse{Relays: []relayStats{}, Summary: summaryStats{
		Files: usage.Files, Bytes: usage.Bytes, MB: float64(usage.Bytes) / bytesize.MB,
		MaxMB: float64(o.Limits.Bytes) / bytesize.MB, MaxFiles: o.Limits.Files,
	}}
	if o.Limits.Bytes > 0 {
		page.Summary.UsagePercent = 100 * float64(usage.Bytes) / float64(o.Limits.Bytes)
	}
	page.addTraffic(o.Meter)
	page.addStore(stats)
	if page.Bucket = describeBucket(bucket); bucket != nil {
		page.Bucket.Bytes, page.Bucket.Files = page.Bucket.Bytes+stats.Rooms.Bytes, page.Bucket.Files+stats.Rooms.Files
	}
	if o.Network != nil {
		page.addNetwork(o.Network.Status())
	}
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.JSON(page)
}

func (p *statsResponse) addTraffic(m *traffic.Meter) {
	received, uploadRate := m.Received.Read()
	sent, downloadRate := m.Sent.Read()
	p.Summary.Uploads, p.Summary.Downloads = m.Uploads.Load(), m.Downloads.Load()
	p.Summary.UploadMbps, p.Summary.DownloadMbps = uploadRate/bytesPerMegabit, downloadRate/bytesPerMegabit
	p.UploadRate, p.DownloadRate = int64(uploadRate), int64(downloadRate)
	p.UptimeSeconds = int64(time.Since(m.Started).Seconds())
	p.Traffic = trafficStats{received, sent, m.Connections.Load(), m.RateLimited.Load()}
	p.Cache.Hits, p.Cache.Misses, p.Cache.HitBytes = m.Hits.Load(), m.Misses.Load(), m.SentFromStore.Load()
	p.Cache.HitRatio = float64(p.Cache.Hits) / float64(max(p.Cache.Hits+p.Cache.Misses, 1))
}

func (p *statsResponse) addStore(stats cache.Stats) {
	evicted := stats.Evictions.Total()
	p.Cache.Evictions, p.Cache.EvictedBytes = evicted.Files, evicted.Bytes
	p.Unfinished, p.Shares, p.Trash = amountOf(stats.Unfinished), amountOf(stats.Rooms), amountOf(stats.Trash)
	p.Integrity = integrityStats{
		Checked: amountOf(stats.Checked), Found: stats.DamageFound, Healed: stats.Healed,
		Damaged: amountOf(stats.Damaged), Missing: amountOf(stats.Missing),
		ScrubProgress: stats.ScrubProgress, ScrubFinished: max(stats.ScrubFinished.Unix(), 0),
	}
}

func (p *statsResponse) addNetwork(status wot.Status) {
	p.ServerLists = status.ServerLists
	for _, r := range status.Relays {
		// The zero time is before 1970, so max makes it 0, which the JSON leaves out.
		p.Relays = append(p.Relays, relayStats{r.URL, r.State, r.Events, r.Rejected, max(r.LastSuccess.Unix(), 0), max(r.LastFailure.Unix(), 0), r.LastError})
	}
	g := status.Graph
	if g == nil {
		return
	}
	p.Trust = &trustStats{
		Trusted: g.Trusted(), Listed: g.Listed, Followed: g.Followed, FollowedByFollows: g.FollowedByFollows, Muted: g.Muted,
		FollowLists: g.FollowLists, MinFollowers: g.MinFollowers, Complete: !g.Crawled.IsZero(),
	}
	if p.Trust.Complete {
		p.Trust.AgeSeconds = new(int64(time.Since(g.Crawled).Seconds()))
	}
}
