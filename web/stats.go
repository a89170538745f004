// Package web is what people and monitors look at.
package web

import (
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/wot"
)

// Network is what is known from relays.
type Network interface {
	Status() wot.Status
}

// Options says what there is to show.
type Options struct {
	Store *cache.Store
	// Limits are the store's, where 0 is none.
	Limits cache.Usage
	// Network is nil if no feature needs relays.
	Network Network
}

// Mount adds the routes.
func Mount(router fiber.Router, options Options) {
	router.Get("/_stats", options.stats)
}

type statsPage struct {
	Storage storageStats `json:"stats"`
	// Trust is null unless a feature goes by the web of trust.
	Trust       *trustStats  `json:"trust"`
	ServerLists int          `json:"server_lists"`
	Relays      []relayStats `json:"relays"`
}

// storageStats has Almond's names.
type storageStats struct {
	Files        int64   `json:"total_files"`
	Bytes        int64   `json:"total_size_bytes"`
	MB           float64 `json:"total_size_mb"`
	MaxMB        float64 `json:"max_total_size_mb"`
	MaxFiles     int64   `json:"max_total_files"`
	UsagePercent float64 `json:"storage_usage_percent"`
}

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

type relayStats struct {
	URL         string `json:"url"`
	State       string `json:"state"`
	Events      int64  `json:"events"`
	Rejected    int64  `json:"rejected"`
	LastSuccess int64  `json:"last_success,omitempty"`
	LastFailure int64  `json:"last_failure,omitempty"`
	LastError   string `json:"last_error,omitempty"`
}

func (o Options) stats(c *fiber.Ctx) error {
	usage, err := o.Store.Usage()
	if err != nil {
		return err
	}
	page := statsPage{Relays: []relayStats{}, Storage: storageStats{
		Files: usage.Files, Bytes: usage.Bytes, MB: float64(usage.Bytes) / bytesize.MB,
		MaxMB: float64(o.Limits.Bytes) / bytesize.MB, MaxFiles: o.Limits.Files,
	}}
	if o.Limits.Bytes > 0 {
		page.Storage.UsagePercent = 100 * float64(usage.Bytes) / float64(o.Limits.Bytes)
	}
	if o.Network != nil {
		page.addNetwork(o.Network.Status())
	}
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.JSON(page)
}

func (p *statsPage) addNetwork(status wot.Status) {
	p.ServerLists = status.ServerLists
	for _, r := range status.Relays {
		// The zero time is before 1970, and so is left out.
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
