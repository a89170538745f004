package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"net/url"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/web"
)

const (
	// shutdownGrace ends before systemd (90 s) and Kubernetes (30 s) would kill us.
	shutdownGrace = 20 * time.Second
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
	// The folder comes before the port, so that a second start is told the real reason.
	store, err := cache.Open(s.storeOptions(log))
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; let this user write there, or set STORAGE_PATH", err)
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.BindAddr.String())
	if err != nil {
		return fmt.Errorf("BIND_ADDR: %w", err)
	}
	defer listener.Close()
	_, s.BindAddr.port, _ = net.SplitHostPort(listener.Addr().String()) // port 0 has become a real one

	options, fetching := s.serverOptions(log), s.upstreamOptions(log)
	pages := web.Options{Store: store, Limits: cache.Usage{Bytes: int64(s.MaxTotalSize), Files: int64(s.MaxTotalFiles)}}
	if options.Reports, err = blossom.OpenReports(store.StatePath("reports")); err != nil {
		return err
	}
	network, err := s.openNetwork(store.StatePath("events.db"), log)
	if err != nil {
		return err
	}
	if network != nil {
		defer network.Close()
		options.Trust, fetching.ServerLists, pages.Network = network, network, network
	}
	options.LocalCache = options.LocalCache || localCache
	options.Routes = func(router fiber.Router) { web.Mount(router, pages) }
	options.Upstream = upstream.New(store, fetching)
	defer options.Upstream.Close()
	announce(log, s, options)
	return blossom.New(store, options).Serve(ctx, listener, shutdownGrace)
}

func (s *settings) storeOptions(log zerolog.Logger) cache.Options {
	return cache.Options{
		Path:            string(s.StoragePath),
		MaxBytes:        int64(s.MaxTotalSize),
		MaxFiles:        int64(s.MaxTotalFiles),
		MaxAge:          time.Duration(s.MaxFileAgeDays),
		MinFreeBytes:    int64(s.MinFreeDiskMB),
		ProtectUploads:  bool(s.ProtectUploads),
		CleanupInterval: time.Duration(s.CleanupIntervalSecs),
		Log:             log,
	}
}

func (s *settings) upstreamOptions(log zerolog.Logger) upstream.Options {
	// Room for a few of the largest blobs at once, or for one if only the store limits them.
	const leastTemp, largestAtOnce = 1 << 30, 4
	temp := min(s.MaxUpstreamDownloadSizeMB, math.MaxInt64/largestAtOnce) * largestAtOnce
	if temp = cmp.Or(temp, s.MaxTotalSize); temp != 0 {
		temp = max(temp, leastTemp)
	}
	return upstream.Options{
		Servers:        s.UpstreamServers,
		Mode:           upstream.Mode(s.UpstreamMode),
		MaxBytes:       int64(s.MaxUpstreamDownloadSizeMB),
		MaxTempBytes:   int64(temp),
		AllowNets:      s.UpstreamAllowNets,
		HLSConcurrency: int(s.HLSMirrorConcurrency),
		Log:            log,
	}
}

func (s *settings) serverOptions(log zerolog.Logger) blossom.Options {
	// So that a body with no length is refused as soon as it could never fit.
	largest := s.MaxUploadSizeMB
	if s.MaxTotalSize != 0 && (largest == 0 || s.MaxTotalSize < largest) {
		largest = s.MaxTotalSize
	}
	return blossom.Options{
		PublicURL:       s.publicURL(),
		Upload:          blossom.Mode(s.FeatureUploadEnabled),
		Mirror:          blossom.Mode(s.FeatureMirrorEnabled),
		Hints:           blossom.Mode(s.FeatureCustomUpstreamOriginEnabled),
		Report:          blossom.Mode(s.FeatureReportEnabled),
		Takedown:        blossom.Takedown(s.ReportAction),
		Allowed:         s.AllowedNpubs,
		Admins:          s.AdminNpubs,
		ForgetUploaders: !bool(s.FeatureOwnershipEnabled),
		MaxUploadBytes:  int64(largest),
		MaxUserBytes:    int64(s.MaxUserSizeMB),
		DisableList:     !bool(s.FeatureListEnabled),
		DisableHomepage: !bool(s.FeatureHomepageEnabled),
		LocalCache:      s.BindAddr.port == localCachePort,
		Log:             log,
	}
}

func (s *settings) publicURL() *url.URL {
	if s.PublicURL.URL != nil {
		return s.PublicURL.URL
	}
	reachable := s.BindAddr
	if reachable.isWildcard() {
		reachable.host = "127.0.0.1"
	}
	return &url.URL{Scheme: "http", Host: reachable.String()}
}
