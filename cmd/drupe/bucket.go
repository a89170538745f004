package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/internal/s3"
)

// openBucket returns a client for the S3 bucket that the settings name. The caller must close it.
func openBucket(b *config.BucketSettings, log zerolog.Logger) (*s3.Bucket, error) {
	bucket, err := s3.Open(s3.Options{
		Endpoint: b.S3Endpoint.URL, Name: string(b.S3Bucket), Region: string(b.S3Region),
		AccessKey: string(b.S3AccessKeyID), SecretKey: string(b.S3SecretAccessKey), Log: log,
	})
	if err != nil {
		return nil, fmt.Errorf("S3_ENDPOINT: %w", err)
	}
	return bucket, nil
}

// withBucketAdvice turns an error from the S3 bucket into one that names the setting to check. It
// returns any other error unchanged.
func withBucketAdvice(b *config.BucketSettings, err error) error {
	if errors.Is(err, cache.ErrOtherBucket) {
		return fmt.Errorf("%w; check S3_BUCKET, and that the store has all its data. If the change is meant, run drupe sync or empty the folder", err)
	}
	failure, ok := errors.AsType[*s3.Failure](err)
	if !ok {
		return err
	}
	store := b.S3Endpoint.Scheme + "://" + b.S3Endpoint.Host
	advice := map[s3.Fault]string{
		s3.Outage:         fmt.Sprintf("cannot reach the bucket at %s; check S3_ENDPOINT", store),
		s3.NoBucket:       fmt.Sprintf("%s has no bucket named %q; create it, or check S3_BUCKET", store, b.S3Bucket),
		s3.BadCredentials: fmt.Sprintf("%s refuses the credentials; check S3_ACCESS_KEY_ID and S3_SECRET_ACCESS_KEY", store),
		s3.WrongRegion:    fmt.Sprintf("%s has the bucket in another region; check S3_REGION and S3_ENDPOINT", store),
		s3.Refused: fmt.Sprintf("%s refuses a request; check that S3_ENDPOINT is the store's S3 API, and that the credentials in S3_ACCESS_KEY_ID and S3_SECRET_ACCESS_KEY "+
			"may list, read, write and delete in the bucket %q", store, b.S3Bucket),
	}
	// With a slash in the key ID, the S3 service takes a part of the ID for the region.
	if strings.Contains(string(b.S3AccessKeyID), "/") && failure.Fault == s3.WrongRegion {
		return fmt.Errorf("%s; S3_ACCESS_KEY_ID has a slash, as only a secret should", advice[s3.BadCredentials])
	}
	return fmt.Errorf("%s (%s)", advice[failure.Fault], failure.Detail)
}
