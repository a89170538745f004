// Package s3 is a client for one bucket of an S3-compatible store. It adds to minio-go what a
// server needs: bounded waits and retries (request.go), a check of whether the bucket is up
// (health.go), and the store's clock (clock.go).
//
// Begin with Bucket. objects.go lists, reads and deletes, and upload.go writes large objects. Only
// Swap sends a conditional request, which some stores do not support.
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
	// defaultTimeout is the default of Options.Timeout. It lets a client be told within five
	// seconds that the bucket is down.
	defaultTimeout = 4 * time.Second
	// maxSmallRequests is how many small requests, such as listings and small reads and writes, may
	// run at once. It bounds the connections that they take.
	maxSmallRequests = 128
)

// Options configures a Bucket.
type Options struct {
	// Endpoint is the store's scheme, host and port.
	Endpoint             *url.URL
	Name                 string
	AccessKey, SecretKey string
	// Region is the bucket's region. If it is empty, the store is asked for it.
	Region string
	// Timeout is how long the store may be silent before a request fails. It defaults to 4 s.
	Timeout time.Duration
	Log     zerolog.Logger
}

// Bucket is a client for one bucket. Its methods may be called concurrently. A request fails with
// ErrUnavailable once the store has been silent for Options.Timeout, and at once while the bucket
// is known to be down.
type Bucket struct {
	options   Options
	client    *minio.Core
	transport *http.Transport
	// smallSlots is the semaphore for maxSmallRequests.
	smallSlots chan struct{}
	health     health
	clock      clock
	counts     requestCounts
	// failureLog writes at most one line a minute.
	failureLog zerolog.Logger

	// closing is cancelled, by stop, when Close is called.
	closing    context.Context
	stop       context.CancelFunc
	monitoring sync.WaitGroup
}

// Open returns a Bucket, and starts the goroutine that monitors its health until Close. It sends no
// request, so it succeeds even if the store is down.
func Open(options Options) (*Bucket, error) {
	options.Timeout = cmp.Or(options.Timeout, defaultTimeout)
	b := &Bucket{options: options, smallSlots: make(chan struct{}, maxSmallRequests)}
	b.failureLog = options.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})
	b.transport = &http.Transport{
		DialContext:         (&net.Dialer{Timeout: options.Timeout}).DialContext,
		TLSHandshakeTimeout: options.Timeout,
		MaxIdleConnsPerHost: maxSmallRequests,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}
	var err error
	b.client, err = minio.NewCore(options.Endpoint.Host, &minio.Options{
		Creds:     credentials.NewStaticV4(options.AccessKey, options.SecretKey, ""),
		Secure:    options.Endpoint.Scheme == "https",
		Region:    options.Region,
		Transport: observingTransport{b},
		// The library would try for many seconds, and hide an attempt that may still take effect.
		MaxRetries: 1,
	})
	if err != nil {
		return nil, err
	}
	b.closing, b.stop = context.WithCancel(context.Background())
	b.health.up, b.health.markDown = context.WithCancelCause(b.closing)
	b.monitoring.Go(b.monitor)
	return b, nil
}

// Close cancels the requests under way, and stops the monitor. It may be called more than once.
func (b *Bucket) Close() {
	b.stop()
	b.monitoring.Wait()
	b.transport.CloseIdleConnections()
}

// Address returns the bucket's URL, which holds no secret and so may be logged.
func (b *Bucket) Address() string {
	return b.options.Endpoint.Scheme + "://" + b.options.Endpoint.Host + "/" + b.options.Name
}

// Timeout returns the timeout of small requests, which is the longest that Write can take.
func (b *Bucket) Timeout() time.Duration { return b.options.Timeout }
