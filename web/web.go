// Package web serves the pages for people, and /_info, /_stats and /metrics for programs. Mount
// adds its routes. The pages' scripts and styles are embedded from the folder app.
package web

import (
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/wot"
)

// Network reports the state of the relays and the web of trust. A *wot.Network is one.
type Network interface {
	Status() wot.Status
}

// Options holds the sources of what the routes show.
type Options struct {
	Store *cache.Store
	// Limits are the store's limits on bytes and files, where 0 is no limit.
	Limits cache.Usage
	// Network is nil if no feature needs relays.
	Network Network
	// Upstream gives the metrics of the upstream servers. It may be nil.
	Upstream *upstream.Fetcher
	// Meter is the meter that the blossom server counts its traffic in. If it is nil, all counts are
	// zero.
	Meter   *traffic.Meter
	Version string
	// Policy is served at /_info. Without its PublicURL, neither /_info nor any page is served.
	Policy Policy
	// Pages serves the upload, gallery and status pages at /. The page that opens a private link is
	// served whenever Policy allows such links, even if Pages is false.
	Pages bool
}

// Mount adds /_stats and /metrics to the router. If Policy.PublicURL is set, it also adds /_info,
// and the pages that the options ask for.
func Mount(router fiber.Router, options Options) {
	if options.Meter == nil {
		options.Meter = traffic.NewMeter(time.Now)
	}
	router.Get("/_stats", options.stats)
	router.Get("/metrics", options.metrics())
	if options.Policy.PublicURL == nil {
		return
	}
	router.Get("/_info", options.info)
	if options.Pages || options.Policy.hasShares() {
		options.mountPages(router)
	}
}
