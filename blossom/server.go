// Package blossom is the Blossom protocol over HTTP: routes, tokens, who may do
// what, and how errors become statuses.
package blossom

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"math"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
)

const (
	maxHeaderBytes = 64 << 10
	// maxKeptHeaderBytes is the most after which a connection stays open, since it keeps the memory that they took.
	maxKeptHeaderBytes = 16 << 10
	headerTimeout      = 30 * time.Second
	idleTimeout        = 2 * time.Minute

	methodList     = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"
	exposedHeaders = "X-Reason, Content-Length, Content-Range, Accept-Ranges, ETag, Sunset, Link, Allow, Retry-After, Upload-Ranges, Max-Chunk-Size, *"
)

// Options configures a Server.
type Options struct {
	// PublicURL is where clients reach the server. Blob URLs start with it, and
	// tokens that name servers must name its host.
	PublicURL *url.URL
	// TLS, if set, is spoken on every connection. It must not offer h2.
	TLS *tls.Config

	// Upload, Mirror, Report and Share say who may do each. Allowed is the list that Allowlist
	// goes by, and Trust what WebOfTrust adds to it.
	Upload, Mirror, Report, Share Mode
	Allowed                       []cache.Owner
	Trust                         Trust
	// Hints is Public if a request may name the servers and authors to ask for its
	// blob, and WebOfTrust if it may name only trusted authors.
	Hints Mode
	// Admins may delete any blob, block hashes and ban keys. Their reports take blobs down.
	Admins   []cache.Owner
	Takedown Takedown
	// Reports keeps the reports of others. Without it no reports are taken.
	Reports *Reports
	// Shares keeps private links, none of which may outlast MaxShareLifetime unless that is 0. Without it there are none.
	Shares           *share.Store
	MaxShareLifetime time.Duration
	// Guests has the server sign tokens for browsers with no signer, where Upload or Share is Public.
	Guests bool
	// ForgetUploaders records no owner for uploads, and lets only admins delete.
	ForgetUploaders bool
	// MaxUploadBytes is the largest blob to accept, or 0 for no limit.
	MaxUploadBytes int64
	// MaxUserBytes is how much one key that is not in Allowed may hold, or 0 for no limit.
	MaxUserBytes int64
	// MaxChunkBytes is the largest part of a blob to accept in one PATCH, or 0 for no limit.
	MaxChunkBytes int64
	// RateLimit is how many writes, misses and lists a public address may ask for in a minute, or 0 for no limit.
	RateLimit int64
	// MaxConnections is how many may be open at once. It is at most, and by default, 131,072.
	// Two descriptors are taken to be free for each, which the store may use meanwhile.
	MaxConnections int
	// TrustedProxies are the peers whose X-Forwarded-For is believed.
	TrustedProxies []netip.Prefix

	DisableList     bool
	DisableHomepage bool
	// LocalCache keeps the list, which is then a browsing history, from web pages.
	LocalCache bool

	// Upstream is asked for blobs that the store lacks. Without it there are no hints, mirrors or reads from a bucket.
	Upstream *upstream.Fetcher
	// Routes, if set, adds routes, and may take over GET /. Most reads of blobs pass no route or middleware.
	Routes func(fiber.Router)
	// Now defaults to time.Now.
	Now func() time.Time
	Log zerolog.Logger
	// AccessLog, if set, gets a line at the end of each response.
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
	// buffers are for reading bodies, and copyBuffers for sending blobs.
	buffers, copyBuffers sync.Pool
	limiter              *rateLimiter

	shortageLog  zerolog.Logger
	proxyWarning sync.Once

	stallTimeout time.Duration
	// maxSizedBody is the most that fasthttp can give a Content-Length, which on 32 bits is 2 GiB.
	maxSizedBody int64
	// aborted ends when requests that are still waiting must give up.
	aborted context.Context
	abort   context.CancelFunc
}

// New returns a Server for a store.
func New(store *cache.Store, options Options) *Server {
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.MaxConnections <= 0 || options.MaxConnections > maxConnections {
		options.MaxConnections = maxConnections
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
	s.limiter, s.shortageLog = newRateLimiter(options.RateLimit), onceAMinute(options.Log)
	s.baseURL = strings.TrimRight(options.PublicURL.String(), "/")
	s.buffers.New = func() any { return new([largeBufferSize]byte) }
	s.copyBuffers.New = func() any { return new([copyBufferSize]byte) }
	s.aborted, s.abort = context.WithCancel(context.Background())
	s.app = fiber.New(fiber.Config{
		ErrorHandler: func(c *fiber.Ctx, err error) error {
			s.writeError(c.Context(), err)
			return nil
		},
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
	server.Handler = s.surround(s.app.Handler())
	server.ExpectHandler = s.answerExpectation
	server.ErrorHandler = s.refuseMalformed
	server.CloseOnShutdown = true
	server.LazyRequestTime = true
	return s
}

func (s *Server) addRoutes() {
	ok := func(*fiber.Ctx) error { return nil }
	s.app.Head("/", ok)
	s.app.Get("/healthz", func(c *fiber.Ctx) error { return sendText(c, "ok") })
	s.app.Options("/*", s.preflight)

	s.app.Head("/upload", s.checkUpload)
	s.app.Put("/upload", s.upload)
	s.app.Patch("/upload", s.uploadChunk)
	s.app.All("/upload", needsPut)
	s.app.Put("/mirror", s.mirror)
	s.app.All("/mirror", needsPut)
	s.app.Put("/report", s.report)
	s.app.All("/report", needsPut)
	s.app.All("/media", func(*fiber.Ctx) error {
		return refuse(fiber.StatusNotFound, "this server does not optimize media; use PUT /upload")
	})
	s.app.Get("/_upstream", s.describeUpstreams)
	s.app.Get("/_trust/:key?", s.describeTrust)
	s.app.Post("/_guest", s.signForGuest)
	s.addAdminRoutes()
	s.addShareRoutes()
	if s.options.Routes != nil {
		s.options.Routes(s.app)
	}
	s.app.Get("/", s.home)
	s.app.Get("/list/:pubkey?", s.list)
	s.app.Get("/:name", s.routeRead)
	s.app.Delete("/:name", s.deleteBlob)
	// 404, and not Fiber's 405, is what tells a client to try another way.
	s.app.Use(func(*fiber.Ctx) error { return errNoRoute })
}

func (s *Server) home(c *fiber.Ctx) error {
	if s.options.DisableHomepage {
		return refuse(fiber.StatusNotFound, "the homepage is turned off")
	}
	return sendText(c, "This is Drupe, a Blossom server. Give your Nostr client the address "+s.baseURL)
}

func sendText(c *fiber.Ctx, line string) error {
	c.Set(fiber.HeaderContentType, fiber.MIMETextPlainCharsetUTF8)
	return c.SendString(line + "\n")
}

// sendFresh answers with JSON that no cache may keep.
func sendFresh(c *fiber.Ctx, page any) error {
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.JSON(page)
}

func (s *Server) preflight(c *fiber.Ctx) error {
	if s.options.MaxChunkBytes > 0 && hasPath(c.Context(), "upload") {
		c.Set("Max-Chunk-Size", strconv.FormatInt(s.options.MaxChunkBytes, 10))
	}
	c.Set(fiber.HeaderAccessControlAllowHeaders, "Authorization, *")
	c.Set(fiber.HeaderAccessControlAllowMethods, methodList)
	c.Set(fiber.HeaderAccessControlMaxAge, "86400")
	c.Set(fiber.HeaderAllow, allowedOn(c))
	c.Status(fiber.StatusNoContent)
	return nil
}

func needsPut(c *fiber.Ctx) error {
	c.Set(fiber.HeaderAllow, allowedOn(c))
	return refuse(fiber.StatusMethodNotAllowed, "this route takes PUT")
}

func allowedOn(c *fiber.Ctx) string {
	switch {
	case hasPath(c.Context(), "upload"):
		return "HEAD, PUT, PATCH, OPTIONS"
	case hasPath(c.Context(), "mirror"), hasPath(c.Context(), "report"):
		return "PUT, OPTIONS"
	case hasPath(c.Context(), "_guest"):
		return "POST, OPTIONS"
	case hasFolder(c.Context(), sharesFolder):
		return "GET, HEAD, POST, PUT, DELETE, OPTIONS"
	}
	return "GET, HEAD, DELETE, OPTIONS"
}

// hasPath matches as the router does.
func hasPath(ctx *fasthttp.RequestCtx, route string) bool {
	return bytes.EqualFold(bytes.Trim(ctx.Path(), "/"), []byte(route))
}

// hasFolder matches a route and all below it.
func hasFolder(ctx *fasthttp.RequestCtx, route string) bool {
	first, _, _ := bytes.Cut(bytes.TrimLeft(ctx.Path(), "/"), []byte("/"))
	return bytes.EqualFold(first, []byte(route))
}

func setCommonHeaders(header *fasthttp.ResponseHeader) {
	header.Set(fiber.HeaderAccessControlAllowOrigin, "*")
	header.Set(fiber.HeaderAccessControlExposeHeaders, exposedHeaders)
	header.Set(fiber.HeaderXContentTypeOptions, "nosniff")
}

// surround does what every request needs, including those Fiber would answer by itself.
func (s *Server) surround(route fasthttp.RequestHandler) fasthttp.RequestHandler {
	methods := s.app.Config().RequestMethods
	return func(ctx *fasthttp.RequestCtx) {
		defer func() {
			if s.noteResponse(ctx); bodyUnread(ctx) || len(ctx.Request.Header.RawHeaders())+len(ctx.RequestURI()) > maxKeptHeaderBytes {
				closeAfterResponse(ctx)
			}
		}()
		defer s.survivePanic(ctx)
		if name, ok := plainRead(ctx); ok {
			if err := s.read(ctx, name); err != nil {
				s.writeError(ctx, err)
			}
			return
		}
		if !slices.Contains(methods, string(ctx.Method())) {
			s.writeError(ctx, refuse(fiber.StatusNotImplemented, "the methods served here are %s", methodList))
			return
		}
		if uri := ctx.URI(); bytes.Contains(uri.PathOriginal(), []byte("//")) {
			uri.SetPathBytes(bytes.Clone(uri.Path())) // Fiber routes by the path as it was sent
		}
		if isWrite(ctx) {
			if err := s.limitRate(ctx); err != nil {
				s.writeError(ctx, err)
				return
			}
		}
		setCommonHeaders(&ctx.Response.Header)
		route(ctx)
	}
}

// Serve answers requests on listener until ctx ends. It then gives transfers
// under way the grace period to finish, cuts the rest, and waits for their
// handlers. A Server serves once.
func (s *Server) Serve(ctx context.Context, listener net.Listener, grace time.Duration) error {
	conns := newConnections(listener, s)
	server := s.app.Server()
	server.ConnState = conns.noteState
	served := make(chan error, 1)
	go func() { served <- server.Serve(conns) }()

	var err error
	select {
	case err = <-served:
	case <-ctx.Done():
		// Closed here, since fasthttp may not have taken note of the listener yet.
		_ = conns.Close()
		err = <-served
	}

	s.options.Log.Info().Msgf("stopping; transfers under way have %s to finish", grace)
	graceful, cancel := context.WithTimeout(context.WithoutCancel(ctx), grace)
	defer cancel()
	if errors.Is(server.ShutdownWithContext(graceful), context.DeadlineExceeded) {
		s.options.Log.Warn().Msg("cutting the transfers that have not finished")
	}
	s.abort()
	conns.cutAll()
	return err
}
