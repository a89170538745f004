// Package s3 is one bucket of an S3-compatible store. It adds to minio-go what a
// server needs: bounded waits, a verdict on whether the bucket is up, and its clock.
// Only Swap sends a conditional request, which some stores lack.
package s3

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/rs/zerolog"
)

const (
	// defaultPatience lets a client be told within five seconds that the bucket is down.
	defaultPatience = 4 * time.Second
	// maxSmallRequests bounds the connections that look-ups and notes take.
	maxSmallRequests = 128
)

// Options configures a Bucket.
type Options struct {
	// Endpoint is the store's origin.
	Endpoint             *url.URL
	Name                 string
	AccessKey, SecretKey string
	// Region is asked of the store if it is empty.
	Region string
	// Patience is how long a silent store is waited for, and defaults to 4 s.
	Patience time.Duration
	Log      zerolog.Logger
}

// Bucket may be used concurrently. Each request gives up with ErrUnavailable
// once the store has been silent for its patience, and at once while it is down.
type Bucket struct {
	options   Options
	client    *minio.Core
	transport *http.Transport
	small     chan struct{}
	health    health
	clock     clock
	counts    requestCounts
	troubles  zerolog.Logger

	closing  context.Context
	stop     context.CancelFunc
	watching sync.WaitGroup
}

// Open sends no request.
func Open(options Options) (*Bucket, error) {
	options.Patience = cmp.Or(options.Patience, defaultPatience)
	b := &Bucket{options: options, small: make(chan struct{}, maxSmallRequests)}
	b.troubles = options.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})
	b.transport = &http.Transport{
		DialContext:         (&net.Dialer{Timeout: options.Patience}).DialContext,
		TLSHandshakeTimeout: options.Patience,
		MaxIdleConnsPerHost: maxSmallRequests,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}
	var err error
	b.client, err = minio.NewCore(options.Endpoint.Host, &minio.Options{
		Creds:     credentials.NewStaticV4(options.AccessKey, options.SecretKey, ""),
		Secure:    options.Endpoint.Scheme == "https",
		Region:    options.Region,
		Transport: observer{b},
		// The library would try for many seconds, and hide an attempt that may still take effect.
		MaxRetries: 1,
	})
	if err != nil {
		return nil, err
	}
	b.closing, b.stop = context.WithCancel(context.Background())
	b.health.up, b.health.fail = context.WithCancelCause(b.closing)
	b.watching.Go(b.watch)
	return b, nil
}

// Close ends the requests under way. It may be called more than once.
func (b *Bucket) Close() {
	b.stop()
	b.watching.Wait()
	b.transport.CloseIdleConnections()
}

// Address names the bucket, and holds no secret.
func (b *Bucket) Address() string {
	return b.options.Endpoint.Scheme + "://" + b.options.Endpoint.Host + "/" + b.options.Name
}

// Patience is the longest that Write can take.
func (b *Bucket) Patience() time.Duration { return b.options.Patience }
