package config

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// BucketSettings say where the S3 bucket is and how to sign requests to it. An "alias" tag gives a
// second variable for a setting, which is Almond's name for it.
type BucketSettings struct {
	S3Endpoint        endpoint   `name:"s3-endpoint" alias:"ALMOND_S3_ENDPOINT" type:"setting" group:"S3" placeholder:"URL" help:"The S3-compatible store that keeps the uploads. Set this and the next three, or none."`
	S3Bucket          BucketName `name:"s3-bucket" alias:"ALMOND_S3_BUCKET" type:"setting" group:"S3" placeholder:"NAME" help:"The bucket, which must exist."`
	S3AccessKeyID     credential `name:"s3-access-key-id" alias:"ALMOND_S3_ACCESS_KEY_ID" type:"setting" group:"S3" placeholder:"ID" help:"A key that may list, read, write and delete in it."`
	S3SecretAccessKey credential `name:"s3-secret-access-key" alias:"ALMOND_S3_SECRET_ACCESS_KEY" type:"setting" group:"S3" placeholder:"SECRET" help:"That key's secret. Other users of the machine can see a flag, so prefer the variable."`
	S3Region          region     `name:"s3-region" alias:"ALMOND_S3_REGION" type:"setting" group:"S3" placeholder:"NAME" help:"The region to sign for. Unset, the store is asked."`
}

// endpoint is the scheme, host and port of an S3 service. A bare host means https.
type endpoint struct{ *url.URL }

func (e *endpoint) Set(text string) error {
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

// BucketName is a valid name of an S3 bucket.
type BucketName string

// Set checks the name and keeps it.
func (b *BucketName) Set(text string) error {
	if *b = BucketName(text); s3utils.CheckValidBucketName(text) != nil || strings.Contains(text, ":") {
		return errors.New("takes a bucket's name alone: 3 to 63 letters, digits, dots or dashes")
	}
	return nil
}

// credential is an S3 access key ID or secret key.
type credential string

func (c *credential) Set(text string) error {
	if *c = credential(text); strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return errors.New("takes one line of printable ASCII")
	}
	return nil
}

// region is the name of an S3 region.
type region string

var regionName = regexp.MustCompile(`^[\w.-]{1,64}$`)

func (r *region) Set(text string) error {
	if *r = region(text); !regionName.MatchString(text) {
		return errors.New("takes a region's name, such as us-east-1 or auto")
	}
	return nil
}

// Enabled reports whether a bucket is configured.
func (b *BucketSettings) Enabled() bool { return b.S3Endpoint.URL != nil }

// Missing returns the sorted names of the required S3 settings that are unset.
func (b *BucketSettings) Missing() (names []string) {
	for name, set := range map[string]bool{
		"S3_ENDPOINT": b.Enabled(), "S3_BUCKET": b.S3Bucket != "",
		"S3_ACCESS_KEY_ID": b.S3AccessKeyID != "", "S3_SECRET_ACCESS_KEY": b.S3SecretAccessKey != "",
	} {
		if !set {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// check fails if some of the four required S3 settings are set, but not all.
func (b *BucketSettings) check() error {
	if missing := b.Missing(); len(missing) > 0 && len(missing) < 4 {
		return fmt.Errorf("some S3 settings are set, so these must be too: %s", strings.Join(missing, ", "))
	}
	return nil
}
