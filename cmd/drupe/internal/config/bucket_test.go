package config

import (
	"maps"
	"strings"
	"testing"
)

var almondBucket = env{
	"ALMOND_S3_ENDPOINT": "s3.test", "ALMOND_S3_BUCKET": "almond", "ALMOND_S3_ACCESS_KEY_ID": "id", "ALMOND_S3_SECRET_ACCESS_KEY": "se/cr+et",
}

func TestBucketSettingsHaveAlmondsNamesToo(t *testing.T) {
	s, warnings, err := tryLoad(t, almondBucket, "S3_BUCKET=beaten\nALMOND_S3_REGION=auto\nS3_MAX_TOTAL_SIZE=2GB\nMAX_TOTAL_SIZE=1", "--s3-access-key-id=flag")
	must(t, err)
	b := s.Bucket
	if b != (BucketSettings{b.S3Endpoint, "almond", "flag", "se/cr+et", "auto"}) || b.S3Endpoint.String() != "https://s3.test" || warnings != nil {
		t.Errorf("got %+v, with warnings %q", b, warnings)
	}
	if got := s.LargestUpload(); got != 2<<30 {
		t.Errorf("the largest upload is %d, though only the bucket's size bounds it", got)
	}
}

func TestBadBucketSettingsAreNamedAndNotRepeated(t *testing.T) {
	for _, c := range []struct{ name, value, want string }{
		{"ALMOND_S3_BUCKET", "", "these must be too: S3_BUCKET"},
		{"ALMOND_S3_BUCKET", "s3://typed", "ALMOND_S3_BUCKET (from the environment) takes a bucket's name"},
		{"S3_ENDPOINT", "https://s3.test/typed", "S3_ENDPOINT (from the environment) takes only a scheme, host and port"},
		{"S3_ENDPOINT", "https://id:typed@s3.test", "takes only a scheme"},
		{"S3_ENDPOINT", "ftp://typed", "takes an http or https URL"},
		{"S3_SECRET_ACCESS_KEY", "typed\nover lines", "takes one line"},
		{"S3_REGION", "typed wrongly", "takes a region's name"},
	} {
		environment := maps.Clone(almondBucket)
		environment[c.name] = c.value
		if _, _, err := tryLoad(t, environment, ""); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "typed") {
			t.Errorf("%s=%q gave %v", c.name, c.value, err)
		}
	}
}
