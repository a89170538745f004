package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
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
	// shutdownGrace is how long running requests may go on after a signal. It is shorter than the
	// time after which systemd (90 s) and Kubernetes (30 s) kill the process.
	shutdownGrace = 20 * time.Second
	// localCachePort is where Nostr clients look for a cache on their own machine.
	localCachePort = "24242"

	settingsHelp = "Each flag is also an environment variable, shown in brackets with its default. " +
		"A flag beats the environment, which beats ./.env. " +
		"Sizes are in MB, or take a unit (5GB). A limit of 0 is no limit."
)

// serveCommand is "drupe serve", the default command, which runs the server.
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

// serveUntilSignal logs the warnings about the settings, and runs the server until SIGINT or
// SIGTERM. localCache turns on blossom.Options.LocalCache whatever the port.
func serveUntilSignal(s *config.Settings, warnings []string, p console.Process, localCache bool) error {
	log := newLogger(p.Stderr, string(s.LogFormat), zerolog.Level(s.LogLevel))
	for _, warning := range warnings {
		log.Warn().Msg(warning)
	}

	ctx, stopSignals := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stopSignals()
	defer context.AfterFunc(ctx, stopSignals)() // a second signal ends the process at once
	if p.Getenv("GOGC") == "" {
		tuneCollector(ctx)
	}
	if err := serve(ctx, s, log, localCache); err != nil {
		return err
	}
	log.Info().Msg("stopped")
	return nil
}

// serve opens the store, the listener and the server's other parts, serves until ctx is done, and
// closes them in reverse order.
func serve(ctx context.Context, s *config.Settings, log zerolog.Logger, localCache bool) (err error) {
	storeOpts := storeOptions(s, log)
	if s.Bucket.Enabled() {
		if storeOpts.Bucket, err = openBucket(&s.Bucket, log); err != nil {
			return err
		}
		defer storeOpts.Bucket.Close()
		// Closing its connection would not stop a request that waits for the bucket, so the
		// bucket is closed too when the grace period is over.
		defer context.AfterFunc(ctx, func() { time.AfterFunc(shutdownGrace, storeOpts.Bucket.Close) })()
	}
	// The store is opened before the port, so that a second server on the same folder
	// reports the locked folder and not the busy port.
	store, err := cache.Open(storeOpts)
	if errors.Is(err, cache.ErrUnavailable) || errors.Is(err, cache.ErrOtherBucket) {
		return withBucketAdvice(&s.Bucket, err)
	} else if err != nil {
		return withFolderAdvice(err, string(s.StoragePath))
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	// Likewise for a request that waits while the store hashes a large file, or evicts.
	defer context.AfterFunc(ctx, func() { time.AfterFunc(shutdownGrace+time.Second, func() { _ = store.Close() }) })()
	warnOfInaccessibleShards(string(s.StoragePath), log)

	listener, err := s.BindAddr.Listen(ctx, "BIND_ADDR")
	if err != nil {
		return err
	}
	defer listener.Close()

	options, upstreamOpts := serverOptions(s, log), upstreamOptions(s, log)
	// Each connection may use two descriptors, its socket and a file. The last fifth is
	// for upstreams and the store.
	options.MaxConnections = descriptorLimit() / 5 * 2
	options.Meter = traffic.NewMeter(time.Now)
	options.LocalCache = options.LocalCache || localCache
	pages := pageOptions(s, store, options)
	if options.Reports, err = blossom.OpenReports(store.StatePath("reports")); err != nil {
		return err
	}
	if options.Shares, err = openShares(ctx, s, store, storeOpts.Bucket, log); err != nil {
		return err
	}
	defer options.Shares.Close()
	network, err := openNetwork(s, store.StatePath("events.db"), log)
	if err != nil {
		return err
	}
	if network != nil {
		defer network.Close()
		options.Trust, upstreamOpts.ServerLists, pages.Network = network, network, network
	}
	options.Routes = func(router fiber.Router) { web.Mount(router, pages) }
	options.Upstream = upstream.New(store, upstreamOpts)
	defer options.Upstream.Close()
	pages.Upstream = options.Upstream
	var stopTLS func()
	if options.TLS, stopTLS, err = certs.Start(ctx, s, store.StatePath("acme"), log); err != nil {
		return err
	}
	defer stopTLS()
	logStartup(log, s, options)
	return blossom.New(store, options).Serve(ctx, listener, shutdownGrace)
}
