package compat_test

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"net/url"
	"testing"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/wot"
)

// Functions and methods, with their signatures.
var (
	_ func(*cache.Store, blossom.Options) *blossom.Server = blossom.New
	_ func(string) (*blossom.Reports, error)              = blossom.OpenReports

	_ func(*blossom.Server, context.Context, net.Listener, time.Duration) error = (*blossom.Server).Serve
)

// Types that can be compared, and so can be map keys.
var (
	_ map[blossom.Mode]bool
	_ map[blossom.Takedown]bool
)

func TestBlossomTypes(t *testing.T) {
	definedAs[blossom.Mode, string](t)
	definedAs[blossom.Takedown, string](t)
	definedAs[blossom.Trust, interface{ Standing([32]byte) wot.Standing }](t)
	structOf[blossom.Reports](t)
	structOf[blossom.Server](t)

	options := structOf[blossom.Options](t)
	field[*url.URL](&options.PublicURL)
	field[*tls.Config](&options.TLS)
	field[blossom.Mode](&options.Upload)
	field[blossom.Mode](&options.Mirror)
	field[blossom.Mode](&options.Report)
	field[blossom.Mode](&options.Share)
	field[[]cache.Owner](&options.Allowed)
	field[blossom.Trust](&options.Trust)
	field[blossom.Mode](&options.Hints)
	field[[]cache.Owner](&options.Admins)
	field[blossom.Takedown](&options.Takedown)
	field[*blossom.Reports](&options.Reports)
	field[*share.Store](&options.Shares)
	field[time.Duration](&options.MaxShareLifetime)
	field[bool](&options.Guests)
	field[bool](&options.ForgetUploaders)
	field[int64](&options.MaxUploadBytes)
	field[int64](&options.MaxUserBytes)
	field[int64](&options.MaxChunkBytes)
	field[int64](&options.RateLimit)
	field[int](&options.MaxConnections)
	field[[]netip.Prefix](&options.TrustedProxies)
	field[bool](&options.DisableList)
	field[bool](&options.DisableHomepage)
	field[bool](&options.LocalCache)
	field[*upstream.Fetcher](&options.Upstream)
	field[func(fiber.Router)](&options.Routes)
	field[func() time.Time](&options.Now)
	field[zerolog.Logger](&options.Log)
	field[*zerolog.Logger](&options.AccessLog)
	field[*traffic.Meter](&options.Meter)
}

func TestBlossomConstants(t *testing.T) {
	constant[blossom.Mode](t, blossom.Allowlist, "allowlist")
	constant[blossom.Mode](t, blossom.Off, "off")
	constant[blossom.Mode](t, blossom.Open, "open")
	constant[blossom.Mode](t, blossom.Public, "public")
	constant[blossom.Mode](t, blossom.WebOfTrust, "wot")
	constant[blossom.Takedown](t, blossom.Delete, "delete")
	constant[blossom.Takedown](t, blossom.Quarantine, "quarantine")
}
