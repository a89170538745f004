package compat_test

import (
	"net/url"
	"testing"
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/web"
	"github.com/drupe-cache/drupe/wot"
)

// Functions and methods, with their signatures.
var (
	_ func(fiber.Router, web.Options) = web.Mount
)

// Types that can be compared, and so can be map keys.
var (
	_ map[web.Options]bool
	_ map[web.Policy]bool
)

func TestWebTypes(t *testing.T) {
	definedAs[web.Network, interface{ Status() wot.Status }](t)

	options := structOf[web.Options](t)
	field[*cache.Store](&options.Store)
	field[cache.Usage](&options.Limits)
	field[web.Network](&options.Network)
	field[*upstream.Fetcher](&options.Upstream)
	field[*traffic.Meter](&options.Meter)
	field[string](&options.Version)
	field[web.Policy](&options.Policy)
	field[bool](&options.Pages)

	policy := structOf[web.Policy](t)
	field[*url.URL](&policy.PublicURL)
	field[string](&policy.Upload)
	field[string](&policy.Hints)
	field[string](&policy.Share)
	field[bool](&policy.ShareGuests)
	field[bool](&policy.Guests)
	field[bool](&policy.List)
	field[bool](&policy.Ownership)
	field[bool](&policy.HasAdmins)
	field[bool](&policy.LocalCache)
	field[int64](&policy.MaxUploadBytes)
	field[int64](&policy.MaxUserBytes)
	field[int64](&policy.MaxChunkBytes)
	field[time.Duration](&policy.MaxAge)
	field[time.Duration](&policy.MaxShareLifetime)
}
