package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/share"
)

// openShares opens the store of private links. It does so even with the feature off, since earlier
// shares must still be removed when they expire. bucket may be nil.
func openShares(ctx context.Context, s *config.Settings, store *cache.Store, bucket *s3.Bucket, log zerolog.Logger) (*share.Store, error) {
	shares, err := share.Open(ctx, store, share.Options{
		Bucket: bucket, Disabled: blossom.Mode(s.FeatureShareEnabled) == blossom.Off, SweepInterval: time.Duration(s.CleanupIntervalSecs), Log: log,
	})
	if errors.Is(err, s3.ErrNoConditions) {
		return nil, fmt.Errorf("FEATURE_SHARE_ENABLED: %w, so a link could be opened too often; turn the feature off, or use another store", err)
	} else if err != nil {
		return nil, withFolderAdvice(err, string(s.StoragePath))
	}
	return shares, nil
}

// maxShareLifetime returns the lower of SHARE_MAX_TTL_DAYS and MAX_FILE_AGE_DAYS, where 0 means no
// limit.
func maxShareLifetime(s *config.Settings) time.Duration {
	return time.Duration(min(cmp.Or(s.ShareMaxTTLDays, s.MaxFileAgeDays), cmp.Or(s.MaxFileAgeDays, s.ShareMaxTTLDays)))
}
