// Package blossom serves the Blossom protocol over HTTP: its routes, who may use each, and how
// errors become statuses.
//
// Begin with Server in server.go, and the routes in routes.go. Each route's handler has a file of
// its own, such as upload.go, get.go and miss.go. A handler parses the request, authorizes it
// (access.go), and then acts. errors.go turns what it returns into a response. Most hits are
// answered by fastpath.go, before the router.
package blossom

import (
	"context"
	"crypto/tls"
	"errors"
	"math"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/ratelimit"
	"github.com/drupe-cache/drupe/blossom/internal/reports"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/ascii"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
)

const (
	maxHeaderBytes = 64 << 10
	// maxKeepAliveHeaderBytes is the size of request headers above which the connection is closed
	// after the response, since a connection keeps the memory that its largest headers took.
	maxKeepAliveHeaderBytes = 16 << 10
	headerTimeout           = 30 * time.Second
	idleTimeout             = 2 * time.Minute
	// stallTimeout is how long a transfer may move no byte. fasthttp's own timeouts cover a whole
	// body, and would cut a long one.
	stallTimeout = time.Minute

	methodList     = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"
	exposedHeaders = "X-Reason, Content-Length, Content-Range, Accept-Ranges, ETag, Sunset, Link, Allow, Retry-After, Upload-Ranges, Max-Chunk-Size, *"
)

// Options configures a Server.
type Options struct {
	// PublicURL is where clients reach the server. Blob URLs start with it, and
	// tokens that name servers must name its host.
	PublicURL *url.URL
	// TLS, if set, is spoken on every connection. HTTP/2 is spoken too if its NextProtos has "h2".
	TLS *tls.Config

	// Upload, Mirror, Report and Share say who may upload, mirror, report a blob and make a private
	// link.
	Upload, Mirror, Report, Share Mode
	// Allowed is the keys that Allowlist admits. WebOfTrust admits them too.
	Allowed []cache.Owner
	// Trust says which other keys WebOfTrust admits.
	Trust Trust
	// Hints is Public if a request may name the servers and authors to ask for its
	// blob, and WebOfTrust if it may name only trusted authors.
	Hints Mode
	// Admins may delete any blob, block hashes and ban keys. Unless Report is Off, an admin's
	// report that is less than an hour old, and at most five minutes ahead, takes its blobs down.
	Admins []cache.Owner
	// Takedown is what becomes of a blob that an admin blocks or reports.
	Takedown Takedown
	// Reports stores the reports that wait for an admin. If it is nil, no reports are taken.
	Reports *Reports
	// Shares stores private links. If it is nil, there are none.
	Shares *share.Store
	// MaxShareLifetime is the longest that a private link may last, or 0 for no limit.
	MaxShareLifetime time.Duration
	// Guests makes the server sign tokens for browsers with no signer, where Upload or Share is
	// Public.
	Guests bool
	// ForgetUploaders records no owner for uploads and private links, so no quota applies and only
	// admins may delete blobs.
	ForgetUploaders bool
	// MaxUploadBytes is the largest blob or private link to accept, or 0 for no limit.
	MaxUploadBytes int64
	// MaxUserBytes is how much one key that is not in Allowed may hold, or 0 for no limit.
	// Unsigned uploads count toward no key.
	MaxUserBytes int64
	// MaxChunkBytes is the largest part of a blob to accept in one PATCH, or 0 for no limit.
	MaxChunkBytes int64
	// RateLimit is how many writes, misses and lists a public address may ask for in a minute, or 0
	// for no limit. With 0 there is also no limit on the connections from one address.
	RateLimit int64
	// MaxConnections is how many connections may be open at once. It is at most, and by default,
	// 131,072. The server assumes that two file descriptors are free for each, and lets the store
	// use them until the connections come.
	MaxConnections int
	// TrustedProxies are the peers whose X-Forwarded-For is believed.
	TrustedProxies []netip.Prefix

	// DisableList makes GET /list answer 404.
	DisableList bool
	// DisableHomepage makes the built-in GET / answer 404.
	DisableHomepage bool
	// LocalCache refuses GET /list to web pages of other sites, since the list of a user's own
	// cache is a browsing history.
	LocalCache bool

	// Upstream is asked for blobs that the store lacks. If it is nil, there are no hints, mirrors
	// or reads from a bucket.
	Upstream *upstream.Fetcher
	// Routes, if set, adds routes, and may take over GET /. Most reads of blobs bypass all routes
	// and middleware.
	Routes func(fiber.Router)
	// Now defaults to time.Now.
	Now func() time.Time
	Log zerolog.Logger
	// AccessLog, if set, gets a line at the end of each response. Setting it turns off the fast
	// path, which makes hits slower.
	AccessLog *zerolog.Logger
	// Meter, if set, is where requests and bytes are counted.
	Meter *traffic.Meter
}

// Server serves one store on one listener.
type Server struct {
	options Options
	store   *cache.Store
	app     *fiber.App
	// baseURL is PublicURL with no slash at its end.
	baseURL string
	// buffers holds the large buffers for reading request bodies, and copyBuffers those for sending
	// blobs.
	buffers, copyBuffers sync.Pool
	limiter              *ratelimit.Limiter
	// reports is nil if Options.Reports is.
	reports *reports.Store

	// shortageLog logs a lack of space or of descriptors, at most once a minute.
	shortageLog zerolog.Logger
	// proxyWarning makes clientOf warn only once of a proxy that is not trusted.
	proxyWarning sync.Once

	// stallTimeout is the constant of that name, except in tests.
	stallTimeout time.Duration
	// maxSizedBody is the largest body to which fasthttp can give a Content-Length. On a 32-bit
	// system that is 2 GiB.
	maxSizedBody int64
	// aborted is cancelled, by abort, when a shutdown's grace period is over. Handlers pass it, or
	// the connection's Context that derives from it, to every call that may wait.
	aborted context.Context
	abort   context.CancelFunc
}

// New returns a Server for a store. Options.PublicURL must be set.
func New(store *cache.Store, options Options) *Server {
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.MaxConnections <= 0 || options.MaxConnections > httpconn.MaxConnections {
		options.MaxConnections = httpconn.MaxConnections
	}
	if options.Meter == nil {
		options.Meter = traffic.NewMeter(options.Now)
	}
	if options.Upstream == nil {
		options.Mirror = Off
	}
	if options.Reports == nil {
		options.Report = Off
	}
	if options.Shares == nil {
		options.Share = Off
	}
	if options.Takedown != Delete {
		options.Takedown = Quarantine
	}
	s := &Server{options: options, store: store, stallTimeout: stallTimeout, maxSizedBody: math.MaxInt}
	if options.Reports != nil {
		s.reports = options.Reports.store
	}
	s.limiter, s.shortageLog = ratelimit.New(options.RateLimit), onceAMinute(options.Log)
	s.baseURL = strings.TrimRight(options.PublicURL.String(), "/")
	s.buffers.New = func() any { return new([largeBufferSize]byte) }
	s.copyBuffers.New = func() any { return new([httpconn.CopyBufferSize]byte) }
	s.aborted, s.abort = context.WithCancel(context.Background())
	s.app = fiber.New(fiber.Config{
		ErrorHandler: func(c *fiber.Ctx, err error) error {
			s.writeError(c.Context(), err)
			return nil
		},
		JSONEncoder:                  ascii.MarshalJSON,
		StreamRequestBody:            true,
		DisablePreParseMultipartForm: true,
		// With streaming this refuses nothing. It is how much of a body fasthttp
		// waits for before it lets us look at the headers.
		BodyLimit:                 1,
		ReadBufferSize:            maxHeaderBytes,
		ReadTimeout:               headerTimeout,
		IdleTimeout:               idleTimeout,
		DisableDefaultContentType: true,
	})
	s.addRoutes()

	server := s.app.Server()
	server.Handler = s.wrapHandler(s.app.Handler())
	server.ExpectHandler = s.handleExpect
	server.ErrorHandler = s.refuseMalformed
	server.CloseOnShutdown = true
	server.LazyRequestTime = true
	return s
}

// Serve answers requests on listener until ctx ends. It then gives transfers
// under way the grace period to finish, cuts the rest, and waits for their
// handlers. A Server serves once.
func (s *Server) Serve(ctx context.Context, listener net.Listener, grace time.Duration) error {
	conns := httpconn.NewListener(listener, s.connOptions())
	server := s.app.Server()
	server.ConnState = conns.OnState
	served := make(chan error, 1)
	go func() { served <- server.Serve(conns) }()

	var err error
	select {
	case err = <-served:
	case <-ctx.Done():
		// The listener is closed here, since fasthttp may not have registered it yet.
		_ = conns.Close()
		err = <-served
	}

	s.options.Log.Info().Msgf("stopping; transfers under way have %s to finish", grace)
	conns.StopHTTP2()
	graceful, cancel := context.WithTimeout(context.WithoutCancel(ctx), grace)
	defer cancel()
	if errors.Is(server.ShutdownWithContext(graceful), context.DeadlineExceeded) || conns.AwaitHTTP2(graceful) != nil {
		s.options.Log.Warn().Msg("cutting the transfers that have not finished")
	}
	s.abort()
	conns.CloseAll()
	return err
}

// connOptions returns the settings and callbacks that the listener and its connections need.
func (s *Server) connOptions() httpconn.Options {
	options := httpconn.Options{
		Context:          s.aborted,
		TLS:              s.options.TLS,
		MaxConnections:   s.options.MaxConnections,
		LimitedNetwork:   s.limitedNetwork,
		SpareDescriptors: s.store.KeepOpen,
		StallTimeout:     s.stallTimeout,
		IdleTimeout:      s.app.Server().IdleTimeout,
		HeaderTimeout:    s.app.Server().ReadTimeout,
		ServeConn:        s.app.Server().ServeConn,
		OnExchangeDone:   s.finishExchange,
		StreamHandler:    s.app.Server().Handler,
		RefuseStream:     s.refuse,
		MaxHeaderBytes:   maxHeaderBytes,
		CopyBuffers:      &s.copyBuffers,
		Meter:            s.options.Meter,
		Log:              s.options.Log,
	}
	if s.options.AccessLog == nil { // the fast path writes no access log
		options.FastHandler = s.serveFast
	}
	return options
}
