package main

import (
	"cmp"
	"math"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/web"
)

func storeOptions(s *config.Settings, log zerolog.Logger) cache.Options {
	return cache.Options{
		Path:               string(s.StoragePath),
		MaxBytes:           int64(s.MaxTotalSize),
		MaxFiles:           int64(s.MaxTotalFiles),
		MaxAge:             time.Duration(s.MaxFileAgeDays),
		MaxCopyAge:         s.MaxCacheAgeDays.Limit,
		TrashTime:          time.Duration(s.TrashHours),
		ScrubPeriod:        time.Duration(s.ScrubDays),
		MaxBucketBytes:     int64(s.S3MaxTotalSize),
		MinFreeBytes:       int64(s.MinFreeDiskMB),
		ProtectUploads:     bool(s.ProtectUploads),
		ProtectIfOwned:     s.ProtectsIfOwned(),
		Listed:             s.ListedOwners(),
		Sieve:              s.EvictionPolicy == config.Sieve,
		HotBytes:           int64(s.HotCacheMB),
		MaxUnfinishedBytes: tempSpace(s, s.LargestUpload()),
		ChunkTimeout:       time.Duration(s.ChunkCleanupTimeoutMinutes),
		CleanupInterval:    time.Duration(s.CleanupIntervalSecs),
		Log:                log,
	}
}

// tempSpace returns a limit in bytes for temp files, given the size of the largest blob. That is
// room for four such blobs or, if largest is 0, the store's size, and at least 1 GB. It returns 0,
// for no limit, if neither size is limited.
func tempSpace(s *config.Settings, largest int64) int64 {
	const least, largestAtOnce = 1 << 30, 4
	space := cmp.Or(min(largest, math.MaxInt64/largestAtOnce)*largestAtOnce, int64(s.MaxTotalSize))
	if space == 0 {
		return 0
	}
	return max(space, least)
}

func upstreamOptions(s *config.Settings, log zerolog.Logger) upstream.Options {
	return upstream.Options{
		Servers:            s.UpstreamServers,
		Mode:               upstream.Mode(s.UpstreamMode),
		MaxBytes:           int64(s.MaxUpstreamDownloadSizeMB),
		MaxTempBytes:       tempSpace(s, int64(s.MaxUpstreamDownloadSizeMB)),
		MaxBucketTempBytes: tempSpace(s, s.LargestUpload()),
		AllowNets:          s.UpstreamAllowNets,
		HLSConcurrency:     int(s.HLSMirrorConcurrency),
		Log:                log,
	}
}

func serverOptions(s *config.Settings, log zerolog.Logger) blossom.Options {
	var accessLog *zerolog.Logger
	if s.AccessLog {
		accessLog = new(log.Level(zerolog.InfoLevel))
	}
	return blossom.Options{
		PublicURL:        s.BaseURL(),
		Upload:           blossom.Mode(s.FeatureUploadEnabled),
		Mirror:           blossom.Mode(s.FeatureMirrorEnabled),
		Hints:            blossom.Mode(s.FeatureCustomUpstreamOriginEnabled),
		Report:           blossom.Mode(s.FeatureReportEnabled),
		Share:            blossom.Mode(s.FeatureShareEnabled),
		MaxShareLifetime: maxShareLifetime(s),
		Takedown:         blossom.Takedown(s.ReportAction),
		Allowed:          s.AllowedNpubs,
		Admins:           s.AdminNpubs,
		ForgetUploaders:  !bool(s.FeatureOwnershipEnabled),
		MaxUploadBytes:   s.LargestUpload(),
		MaxChunkBytes:    int64(s.MaxChunkSizeMB),
		RateLimit:        int64(s.RateLimitPerMinute),
		TrustedProxies:   s.TrustedProxies,
		AccessLog:        accessLog,
		MaxUserBytes:     int64(s.MaxUserSizeMB),
		DisableList:      !bool(s.FeatureListEnabled),
		DisableHomepage:  !bool(s.FeatureHomepageEnabled),
		Guests:           bool(s.FeatureHomepageEnabled),
		LocalCache:       s.BindAddr.Port == localCachePort,
		Log:              log,
	}
}

// pageOptions returns the options for package web. It copies the policy from the server's own
// options, so that the pages describe what the server does.
func pageOptions(s *config.Settings, store *cache.Store, server blossom.Options) web.Options {
	return web.Options{
		Store: store, Limits: cache.Usage{Bytes: int64(s.MaxTotalSize), Files: int64(s.MaxTotalFiles)},
		Meter: server.Meter, Version: console.Version(), Pages: !server.DisableHomepage,
		Policy: web.Policy{
			PublicURL: server.PublicURL, Upload: string(server.Upload), Hints: string(server.Hints),
			Guests: server.Guests && server.Upload == blossom.Public, List: !server.DisableList, Ownership: !server.ForgetUploaders,
			HasAdmins: len(server.Admins) > 0, LocalCache: server.LocalCache,
			MaxUploadBytes: server.MaxUploadBytes, MaxUserBytes: server.MaxUserBytes, MaxChunkBytes: server.MaxChunkBytes,
			MaxAge: shownAgeLimit(s),
			Share:  string(server.Share), ShareGuests: server.Guests && server.Share == blossom.Public, MaxShareLifetime: server.MaxShareLifetime,
		},
	}
}

// shownAgeLimit returns the age limit that the pages and /_info show. It is that of uploads or, on
// a server that takes none, that of cached copies.
func shownAgeLimit(s *config.Settings) time.Duration {
	takesUploads := blossom.Mode(s.FeatureUploadEnabled) != blossom.Off || blossom.Mode(s.FeatureMirrorEnabled) != blossom.Off
	if copies := s.MaxCacheAgeDays.Limit; copies != nil && !takesUploads {
		return *copies
	}
	return time.Duration(s.MaxFileAgeDays)
}
