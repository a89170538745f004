package compat_test

import (
	"context"
	"io"
	"net/netip"
	"net/url"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream"
)

// Functions and methods, with their signatures.
var (
	_ func(*url.URL) (cache.Hash, bool)                      = upstream.HashInURL
	_ func(*cache.Store, upstream.Options) *upstream.Fetcher = upstream.New

	_ func(*upstream.Fetcher)                                                              = (*upstream.Fetcher).Close
	_ func(*upstream.Fetcher, context.Context, upstream.Request) (*upstream.Stream, error) = (*upstream.Fetcher).Fetch
	_ func(*upstream.Fetcher, context.Context, upstream.Mirror) (cache.Info, bool, error)  = (*upstream.Fetcher).Mirror
	_ func(*upstream.Fetcher, context.Context, upstream.Request) (cache.Info, error)       = (*upstream.Fetcher).Probe
	_ func(*upstream.Fetcher) upstream.Status                                              = (*upstream.Fetcher).Status

	_ func(*upstream.Redirect) string = (*upstream.Redirect).Error

	_ func(*upstream.Stream, int64) error            = (*upstream.Stream).Await
	_ func(*upstream.Stream) error                   = (*upstream.Stream).Close
	_ func(*upstream.Stream) (cache.Info, bool)      = (*upstream.Stream).Info
	_ func(*upstream.Stream)                         = (*upstream.Stream).Measure
	_ func(*upstream.Stream, int64, int64) io.Reader = (*upstream.Stream).Open
)

// Types that can be compared, and so can be map keys.
var (
	_ map[upstream.Health]bool
	_ map[upstream.Mode]bool
	_ map[upstream.Redirect]bool
)

func TestUpstreamTypes(t *testing.T) {
	definedAs[upstream.Mode, string](t)
	definedAs[upstream.ServerLists, interface {
		Servers(context.Context, [32]byte) []string
	}](t)
	structOf[upstream.Fetcher](t)
	structOf[upstream.Stream](t)

	health := structOf[upstream.Health](t)
	field[string](&health.URL)
	field[string](&health.State)
	field[int64](&health.Requests)
	field[int64](&health.Failures)
	field[time.Duration](&health.Latency)
	field[time.Time](&health.LastSuccess)
	field[time.Time](&health.LastFailure)
	field[time.Time](&health.RestingUntil)
	field[string](&health.LastError)

	mirror := structOf[upstream.Mirror](t)
	field[*url.URL](&mirror.URL)
	field[*cache.Hash](&mirror.Hash)
	field[[]cache.Hash](&mirror.Candidates)
	field[string](&mirror.Type)
	field[cache.Claim](&mirror.Claim)
	field[int64](&mirror.MaxBytes)

	options := structOf[upstream.Options](t)
	field[[]*url.URL](&options.Servers)
	field[upstream.Mode](&options.Mode)
	field[int64](&options.MaxBytes)
	field[int64](&options.MaxTempBytes)
	field[int64](&options.MaxBucketTempBytes)
	field[[]netip.Prefix](&options.AllowNets)
	field[upstream.ServerLists](&options.ServerLists)
	field[int](&options.HLSConcurrency)
	field[func() time.Time](&options.Now)
	field[zerolog.Logger](&options.Log)

	redirect := structOf[upstream.Redirect](t)
	field[string](&redirect.URL)

	request := structOf[upstream.Request](t)
	field[cache.Hash](&request.Hash)
	field[string](&request.Extension)
	field[string](&request.Via)
	field[[]string](&request.Hints)
	field[[][32]byte](&request.Authors)
	field[int64](&request.Size)
	field[*cache.Object](&request.Object)

	status := structOf[upstream.Status](t)
	field[upstream.Mode](&status.Mode)
	field[int64](&status.MaxBytes)
	field[[]upstream.Health](&status.Servers)
}

func TestUpstreamConstants(t *testing.T) {
	var _ uint8 = upstream.MaxSources // it is untyped
	constant[int](t, upstream.MaxSources, 16)
	constant[upstream.Mode](t, upstream.Proxy, "proxy")
	constant[upstream.Mode](t, upstream.RedirectAndCache, "redirect_and_cache")
	constant[upstream.Mode](t, upstream.RedirectOnly, "redirect")
}

func TestUpstreamErrors(t *testing.T) {
	sentinels(t, map[*error]string{
		&upstream.ErrAddressRefused: "the address is not public, nor in UPSTREAM_ALLOW_NETS",
		&upstream.ErrBusy:           "too many blobs are being fetched",
		&upstream.ErrNotFound:       "no upstream server has it",
		&upstream.ErrSourceFailed:   "a source failed",
		&upstream.ErrTooLarge:       "the blob is larger than this server fetches",
	})
}
