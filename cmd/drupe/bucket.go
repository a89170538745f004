package main

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/s3"
)

// bucketSettings say where the bucket is. An "alias" is the name that Almond has for a setting.
type bucketSettings struct {
	S3Endpoint        endpoint   `name:"s3-endpoint" alias:"ALMOND_S3_ENDPOINT" type:"setting" group:"S3" placeholder:"URL" help:"The S3-compatible store that keeps the uploads. Set this and the next three, or none."`
	S3Bucket          bucketName `name:"s3-bucket" alias:"ALMOND_S3_BUCKET" type:"setting" group:"S3" placeholder:"NAME" help:"The bucket, which must exist."`
	S3AccessKeyID     credential `name:"s3-access-key-id" alias:"ALMOND_S3_ACCESS_KEY_ID" type:"setting" group:"S3" placeholder:"ID" help:"A key that may list, read, write and delete in it."`
	S3SecretAccessKey credential `name:"s3-secret-access-key" alias:"ALMOND_S3_SECRET_ACCESS_KEY" type:"setting" group:"S3" placeholder:"SECRET" help:"That key's secret. Other users of the machine can see a flag, so prefer the variable."`
	S3Region          region     `name:"s3-region" alias:"ALMOND_S3_REGION" type:"setting" group:"S3" placeholder:"NAME" help:"The region to sign for. Unset, the store is asked."`
}

type endpoint struct{ *url.URL }

func (e *endpoint) set(text string) error {
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || !s3utils.IsValidDomain(u.Hostname()) && !s3utils.IsValidIP(u.Hostname()):
		return errors.New("takes an http or https URL, such as https://s3.example.com")
	case u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "":
		return errors.New("takes only a scheme, host and port; the bucket and the key have settings of their own")
	}
	e.URL = u
	return nil
}

type bucketName string

func (b *bucketName) set(text string) error {
	if *b = bucketName(text); s3utils.CheckValidBucketName(text) != nil || strings.Contains(text, ":") {
		return errors.New("takes a bucket's name alone: 3 to 63 letters, digits, dots or dashes")
	}
	return nil
}

type credential string

func (c *credential) set(text string) error {
	if *c = credential(text); strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return errors.New("takes one line of printable ASCII")
	}
	return nil
}

type region string

var plainRegion = regexp.MustCompile(`^[\w.-]{1,64}$`)

func (r *region) set(text string) error {
	if *r = region(text); !plainRegion.MatchString(text) {
		return errors.New("takes a region's name, such as us-east-1 or auto")
	}
	return nil
}

func (b *bucketSettings) hasBucket() bool { return b.S3Endpoint.URL != nil }

// missing returns the names of those that a bucket needs.
func (b *bucketSettings) missing() (names []string) {
	for name, set := range map[string]bool{
		"S3_ENDPOINT": b.hasBucket(), "S3_BUCKET": b.S3Bucket != "",
		"S3_ACCESS_KEY_ID": b.S3AccessKeyID != "", "S3_SECRET_ACCESS_KEY": b.S3SecretAccessKey != "",
	} {
		if !set {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func (b *bucketSettings) check() error {
	if missing := b.missing(); len(missing) > 0 && len(missing) < 4 {
		return fmt.Errorf("some S3 settings are set, so these must be too: %s", strings.Join(missing, ", "))
	}
	return nil
}

func (b *bucketSettings) openBucket(log zerolog.Logger) (*s3.Bucket, error) {
	bucket, err := s3.Open(s3.Options{
		Endpoint: b.S3Endpoint.URL, Name: string(b.S3Bucket), Region: string(b.S3Region),
		AccessKey: string(b.S3AccessKeyID), SecretKey: string(b.S3SecretAccessKey), Log: log,
	})
	if err != nil {
		return nil, fmt.Errorf("S3_ENDPOINT: %w", err)
	}
	return bucket, nil
}

// withBucketAdvice names the setting to look at, and leaves any other error as it is.
func (b *bucketSettings) withBucketAdvice(err error) error {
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
	// The store then takes a part of the ID for the region.
	if strings.Contains(string(b.S3AccessKeyID), "/") && failure.Fault == s3.WrongRegion {
		return fmt.Errorf("%s; S3_ACCESS_KEY_ID has a slash, as only a secret should", advice[s3.BadCredentials])
	}
	return fmt.Errorf("%s (%s)", advice[failure.Fault], failure.Detail)
}
