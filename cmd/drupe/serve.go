package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/certs"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/web"
)

const (
	// shutdownGrace ends before systemd (90 s) and Kubernetes (30 s) would kill us.
	shutdownGrace = 20 * time.Second
	// heapSlackPercent takes the place of Go's 100, with which the hot tier would take twice its setting.
	heapSlackPercent = 30
	// localCachePort is where Nostr clients look for a cache on their own machine.
	localCachePort = "24242"

	settingsHelp = "Each flag is also an environment variable, shown in brackets with its default. " +
		"A flag beats the environment, which beats ./.env. " +
		"Sizes are in MB, or take a unit (5GB). A limit of 0 is no limit."
)

type serveCommand struct {
	Settings config.Settings `embed:""`
}

func (*serveCommand) Help() string { return settingsHelp }

func (c *serveCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	warnings, err := c.Settings.Load(command, p, flags)
	if err != nil {
		return err
	}
	return serveUntilSignal(&c.Settings, warnings, p, false)
}

func serveUntilSignal(s *config.Settings, warnings []string, p console.Process, localCache bool) error {
	log := newLogger(p.Stderr, string(s.LogFormat), zerolog.Level(s.LogLevel))
	for _, warning := range warnings {
		log.Warn().Msg(warning)
	}

	if p.Getenv("GOGC") == "" {
		debug.SetGCPercent(heapSlackPercent)
	}
	ctx, stopCatching := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stopCatching()
	defer context.AfterFunc(ctx, stopCatching)() // a second signal ends the process at once
	if err := serve(ctx, s, log, localCache); err != nil {
		return err
	}
	log.Info().Msg("stopped")
	return nil
}

func serve(ctx context.Context, s *config.Settings, log zerolog.Logger, localCache bool) (err error) {
	storing := storeOptions(s, log)
	if s.Bucket.Enabled() {
		if storing.Bucket, err = openBucket(&s.Bucket, log); err != nil {
			return err
		}
		defer storing.Bucket.Close()
		// A request that waits for the bucket has no connection that could be cut.
		defer context.AfterFunc(ctx, func() { time.AfterFunc(shutdownGrace, storing.Bucket.Close) })()
	}
	// The folder comes before the port, so that a second start is told the real reason.
	store, err := cache.Open(storing)
	if errors.Is(err, cache.ErrUnavailable) || errors.Is(err, cache.ErrOtherBucket) {
		return withBucketAdvice(&s.Bucket, err)
	} else if err != nil {
		return withFolderAdvice(err, string(s.StoragePath))
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	warnOfLockedShards(string(s.StoragePath), log)

	listener, err := s.BindAddr.Listen(ctx, "BIND_ADDR")
	if err != nil {
		return err
	}
	defer listener.Close()

	options, fetching := serverOptions(s, log), upstreamOptions(s, log)
	// Each connection may have a file open, and the rest is for upstreams and the store.
	options.MaxConnections = descriptorLimit() / 5 * 2
	options.Meter = traffic.NewMeter(time.Now)
	options.LocalCache = options.LocalCache || localCache
	pages := pageOptions(s, store, options)
	if options.Reports, err = blossom.OpenReports(store.StatePath("reports")); err != nil {
		return err
	}
	if options.Shares, err = openShares(ctx, s, store, storing.Bucket, log); err != nil {
		return err
	}
	defer options.Shares.Close()
	network, err := openNetwork(s, store.StatePath("events.db"), log)
	if err != nil {
		return err
	}
	if network != nil {
		defer network.Close()
		options.Trust, fetching.ServerLists, pages.Network = network, network, network
	}
	options.Routes = func(router fiber.Router) { web.Mount(router, pages) }
	options.Upstream = upstream.New(store, fetching)
	defer options.Upstream.Close()
	pages.Upstream = options.Upstream
	var stopTLS func()
	if options.TLS, stopTLS, err = certs.Start(ctx, s, store.StatePath("acme"), log); err != nil {
		return err
	}
	defer stopTLS()
	announce(log, s, options)
	return blossom.New(store, options).Serve(ctx, listener, shutdownGrace)
}
