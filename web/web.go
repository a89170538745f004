// Package web is what people and monitors look at.
package web

import (
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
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
	// Upstream may be nil.
	Upstream *upstream.Fetcher
	// Meter is the one that the server counts in.
	Meter   *traffic.Meter
	Version string
	// Policy, if it has a PublicURL, is served at /_info.
	Policy Policy
	// Pages puts the pages for people at /. They need a Policy. The page of a private link does not depend on it.
	Pages bool
}

// Mount adds the routes.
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
