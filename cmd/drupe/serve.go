package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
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
	Settings settings `embed:""`
}

func (*serveCommand) Help() string { return settingsHelp }

func (c *serveCommand) Run(command *kong.Context, p process, flags flagTexts) error {
	warnings, err := c.Settings.load(command, p, flags)
	if err != nil {
		return err
	}
	return serveUntilSignal(&c.Settings, warnings, p, false)
}

func serveUntilSignal(s *settings, warnings []string, p process, localCache bool) error {
	log := newLogger(p.stderr, s)
	for _, warning := range warnings {
		log.Warn().Msg(warning)
	}

	if p.getenv("GOGC") == "" {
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

func serve(ctx context.Context, s *settings, log zerolog.Logger, localCache bool) (err error) {
	storing := s.storeOptions(log)
	if s.Bucket.hasBucket() {
		if storing.Bucket, err = s.Bucket.openBucket(log); err != nil {
			return err
		}
		defer storing.Bucket.Close()
		// A request that waits for the bucket has no connection that could be cut.
		defer context.AfterFunc(ctx, func() { time.AfterFunc(shutdownGrace, storing.Bucket.Close) })()
	}
	// The folder comes before the port, so that a second start is told the real reason.
	store, err := cache.Open(storing)
	if errors.Is(err, cache.ErrUnavailable) || errors.Is(err, cache.ErrOtherBucket) {
		return s.Bucket.withBucketAdvice(err)
	} else if err != nil {
		return withFolderAdvice(err, string(s.StoragePath))
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	warnOfLockedShards(string(s.StoragePath), log)

	listener, err := listen(ctx, "BIND_ADDR", &s.BindAddr)
	if err != nil {
		return err
	}
	defer listener.Close()

	options, fetching := s.serverOptions(log), s.upstreamOptions(log)
	// Each connection may have a file open, and the rest is for upstreams and the store.
	options.MaxConnections = descriptorLimit() / 5 * 2
	options.Meter = traffic.NewMeter(time.Now)
	options.LocalCache = options.LocalCache || localCache
	pages := s.pageOptions(store, options)
	if options.Reports, err = blossom.OpenReports(store.StatePath("reports")); err != nil {
		return err
	}
	if options.Shares, err = s.openShares(ctx, store, storing.Bucket, log); err != nil {
		return err
	}
	defer options.Shares.Close()
	network, err := s.openNetwork(store.StatePath("events.db"), log)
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
	if options.TLS, stopTLS, err = s.startTLS(ctx, store.StatePath("acme"), log); err != nil {
		return err
	}
	defer stopTLS()
	announce(log, s, options)
	return blossom.New(store, options).Serve(ctx, listener, shutdownGrace)
}

// listen turns a port of 0 into the real one.
func listen(ctx context.Context, setting string, at *address) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", at.String())
	if err != nil {
		return nil, fmt.Errorf("%s: %w%s", setting, err, listenAdvice(err))
	}
	_, at.port, _ = net.SplitHostPort(listener.Addr().String())
	return listener, nil
}

func (s *settings) storeOptions(log zerolog.Logger) cache.Options {
	return cache.Options{
		Path:               string(s.StoragePath),
		MaxBytes:           int64(s.MaxTotalSize),
		MaxFiles:           int64(s.MaxTotalFiles),
		MaxAge:             time.Duration(s.MaxFileAgeDays),
		MaxBucketBytes:     int64(s.S3MaxTotalSize),
		MinFreeBytes:       int64(s.MinFreeDiskMB),
		ProtectUploads:     bool(s.ProtectUploads),
		Sieve:              s.EvictionPolicy == sieve,
		HotBytes:           int64(s.HotCacheMB),
		MaxUnfinishedBytes: s.tempSpace(s.largestUpload()),
		ChunkTimeout:       time.Duration(s.ChunkCleanupTimeoutMinutes),
		CleanupInterval:    time.Duration(s.CleanupIntervalSecs),
		Log:                log,
	}
}

// tempSpace is room for a few of the largest blobs at once, or for one if only the store limits them.
func (s *settings) tempSpace(largest megabytes) int64 {
	const least, largestAtOnce = 1 << 30, 4
	space := cmp.Or(min(largest, math.MaxInt64/largestAtOnce)*largestAtOnce, s.MaxTotalSize)
	if space == 0 {
		return 0
	}
	return int64(max(space, least))
}

// largestUpload counts the store's size too, so that a body with no length is refused as soon as it could never fit.
func (s *settings) largestUpload() megabytes {
	total := s.MaxTotalSize
	if s.Bucket.hasBucket() {
		total = s.S3MaxTotalSize
	}
	if total != 0 && (s.MaxUploadSizeMB == 0 || total < s.MaxUploadSizeMB) {
		return total
	}
	return s.MaxUploadSizeMB
}

func (s *settings) upstreamOptions(log zerolog.Logger) upstream.Options {
	return upstream.Options{
		Servers:            s.UpstreamServers,
		Mode:               upstream.Mode(s.UpstreamMode),
		MaxBytes:           int64(s.MaxUpstreamDownloadSizeMB),
		MaxTempBytes:       s.tempSpace(s.MaxUpstreamDownloadSizeMB),
		MaxBucketTempBytes: s.tempSpace(s.largestUpload()),
		AllowNets:          s.UpstreamAllowNets,
		HLSConcurrency:     int(s.HLSMirrorConcurrency),
		Log:                log,
	}
}

func (s *settings) serverOptions(log zerolog.Logger) blossom.Options {
	var accessLog *zerolog.Logger
	if s.AccessLog {
		accessLog = new(log.Level(zerolog.InfoLevel))
	}
	return blossom.Options{
		PublicURL:        s.publicURL(),
		Upload:           blossom.Mode(s.FeatureUploadEnabled),
		Mirror:           blossom.Mode(s.FeatureMirrorEnabled),
		Hints:            blossom.Mode(s.FeatureCustomUpstreamOriginEnabled),
		Report:           blossom.Mode(s.FeatureReportEnabled),
		Share:            blossom.Mode(s.FeatureShareEnabled),
		MaxShareLifetime: s.longestShare(),
		Takedown:         blossom.Takedown(s.ReportAction),
		Allowed:          s.AllowedNpubs,
		Admins:           s.AdminNpubs,
		ForgetUploaders:  !bool(s.FeatureOwnershipEnabled),
		MaxUploadBytes:   int64(s.largestUpload()),
		MaxChunkBytes:    int64(s.MaxChunkSizeMB),
		RateLimit:        int64(s.RateLimitPerMinute),
		TrustedProxies:   s.TrustedProxies,
		AccessLog:        accessLog,
		MaxUserBytes:     int64(s.MaxUserSizeMB),
		DisableList:      !bool(s.FeatureListEnabled),
		DisableHomepage:  !bool(s.FeatureHomepageEnabled),
		Guests:           bool(s.FeatureHomepageEnabled),
		LocalCache:       s.BindAddr.port == localCachePort,
		Log:              log,
	}
}
