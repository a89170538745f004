package blossom

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"runtime/debug"
	"strconv"
	"syscall"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"
	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/ascii"
	"github.com/drupe-cache/drupe/internal/pubkey"
	"github.com/drupe-cache/drupe/internal/share"
	"github.com/drupe-cache/drupe/internal/traffic"
	"github.com/drupe-cache/drupe/upstream"
)

const (
	// maxReasonLength is the most bytes of an X-Reason header, or of a logged text that a client
	// chose.
	maxReasonLength = 400
	// defaultRetryAfter is the Retry-After of a temporary refusal whose end is not known.
	defaultRetryAfter = 10 * time.Second
)

var errNoRoute = httperr.New(fiber.StatusNotFound, "no such route; a blob is at /<64 hex digits>[.ext]")

// statusOf returns the HTTP status for an error, which is 500 for one that it does not know. It is
// the one place where other packages' errors become statuses.
func statusOf(err error) int {
	if r, ok := errors.AsType[*httperr.Error](err); ok {
		return r.Status
	}
	switch {
	case errors.Is(err, cache.ErrUnknownCursor), errors.Is(err, cache.ErrChunkMisfit):
		return fiber.StatusBadRequest
	case errors.Is(err, cache.ErrNotFound), errors.Is(err, cache.ErrNotBarred), errors.Is(err, share.ErrUnknown):
		return fiber.StatusNotFound
	case errors.Is(err, cache.ErrNotOwner), errors.Is(err, cache.ErrBlocked), errors.Is(err, cache.ErrBanned), errors.Is(err, upstream.ErrAddressRefused),
		errors.Is(err, share.ErrWrongKey), errors.Is(err, share.ErrWrongPassphrase), errors.Is(err, share.ErrNotMaker), errors.Is(err, share.ErrNoClaim):
		return fiber.StatusForbidden
	case errors.Is(err, share.ErrDead):
		return fiber.StatusGone
	case errors.Is(err, cache.ErrMismatch), errors.Is(err, share.ErrExists):
		return fiber.StatusConflict
	case errors.Is(err, upstream.ErrSourceFailed):
		return fiber.StatusBadGateway
	case errors.Is(err, cache.ErrTooLarge), errors.Is(err, cache.ErrQuota), errors.Is(err, upstream.ErrTooLarge):
		return fiber.StatusRequestEntityTooLarge
	case errors.Is(err, cache.ErrUnfinished):
		return fiber.StatusTooManyRequests
	case errors.Is(err, cache.ErrNoSpace), errors.Is(err, share.ErrTooMany):
		return fiber.StatusInsufficientStorage
	case errors.Is(err, cache.ErrIndexing), errors.Is(err, cache.ErrUploadLost), errors.Is(err, cache.ErrUnavailable),
		errors.Is(err, upstream.ErrBusy), errors.Is(err, share.ErrContended), errors.Is(err, context.Canceled), isOutOfDescriptors(err):
		return fiber.StatusServiceUnavailable
	}
	return fiber.StatusInternalServerError
}

// isOutOfDescriptors reports whether err means that the process or the system has too many files
// open.
func isOutOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// retryAfterOf returns how long a client should wait before it repeats a refused request, or 0 if
// that would not help.
func retryAfterOf(err error, status int) time.Duration {
	if r, ok := errors.AsType[*httperr.Error](err); ok && r.RetryAfter > 0 {
		return r.RetryAfter
	}
	switch {
	case status == fiber.StatusTooManyRequests, status == fiber.StatusServiceUnavailable, status == fiber.StatusInsufficientStorage,
		// Retry-After keeps a cache in front of this one from taking a failure for absence.
		status == fiber.StatusNotFound && errors.Is(err, upstream.ErrSourceFailed):
		return defaultRetryAfter
	}
	return 0
}

// setRetryAfter sets the Retry-After header, rounded up to whole seconds.
func setRetryAfter(header *fasthttp.ResponseHeader, wait time.Duration) {
	header.Set(fiber.HeaderRetryAfter, strconv.Itoa(int(math.Ceil(wait.Seconds()))))
}

// onceAMinute returns a logger that writes at most one line a minute, for trouble that every
// request may meet.
func onceAMinute(log zerolog.Logger) zerolog.Logger {
	return log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})
}

// writeError answers with err's status, puts its text in X-Reason and in the body, and logs it.
// Secret keys are hidden in both. The text of a 500 goes only to the log.
func (s *Server) writeError(ctx *fasthttp.RequestCtx, err error) {
	status, reason := statusOf(err), oneASCIILine(pubkey.HideSecrets(err.Error()))
	event, cause := s.options.Log.Debug(), reason
	header := &ctx.Response.Header
	switch status {
	case fiber.StatusInternalServerError:
		event, cause, reason = s.options.Log.Error(), pubkey.HideSecrets(err.Error()), "the server failed; its log says why"
	case fiber.StatusInsufficientStorage:
		event = s.shortageLog.Warn()
	case fiber.StatusServiceUnavailable:
		if isOutOfDescriptors(err) {
			event, reason = s.shortageLog.Error(), "the server has too many files open"
		}
	case fiber.StatusUnauthorized:
		header.Set(fiber.HeaderWWWAuthenticate, "Nostr")
	}
	if wait := retryAfterOf(err, status); wait > 0 {
		setRetryAfter(header, wait)
	}
	if event.Enabled() {
		request := oneASCIILine(string(ctx.Method()) + " " + loggedPath(ctx))
		event.Str("request", pubkey.HideSecrets(request)).Int("status", status).Str(zerolog.ErrorFieldName, cause).Msg("refused")
	}

	setCommonHeaders(header)
	header.Set("X-Reason", reason)
	header.Set(fiber.HeaderCacheControl, "no-store")
	header.SetContentType(fiber.MIMETextPlainCharsetUTF8)
	ctx.SetStatusCode(status)
	ctx.SetBodyString(reason + "\n")
}

// recoverPanic turns a panic into a 500 response. It must be deferred wherever fasthttp calls a
// handler, since fasthttp would let a panic end the process.
func (s *Server) recoverPanic(ctx *fasthttp.RequestCtx) {
	if cause := recover(); cause != nil {
		ctx.Response.Reset()
		s.writeError(ctx, fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
	}
}

// refuse answers with err a request that no handler gets.
func (s *Server) refuse(ctx *fasthttp.RequestCtx, err error) {
	s.writeError(ctx, err)
	s.recordResponse(ctx)
}

// refuseMalformed answers what fasthttp could not parse as a request, and closes the connection.
// fasthttp's errors quote the request, which may hold a token, so none of their text is used.
func (s *Server) refuseMalformed(ctx *fasthttp.RequestCtx, err error) {
	_, tooLarge := errors.AsType[*fasthttp.ErrSmallBuffer](err)
	timeout, _ := errors.AsType[interface {
		error
		Timeout() bool
	}](err)
	switch {
	case tooLarge:
		err = httpconn.HeadersTooLarge(maxHeaderBytes)
	case errors.Is(err, os.ErrDeadlineExceeded), timeout != nil && timeout.Timeout():
		err = httperr.New(fiber.StatusRequestTimeout, "the request did not arrive in time")
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = httperr.New(fiber.StatusBadRequest, "the request was cut short")
	default:
		err = httpconn.ErrMalformed
	}
	s.refuse(ctx, err)
	x := httpconn.ExchangeOf(ctx)
	x.Route, x.Method, x.Path = traffic.Other, "", "" // fasthttp makes up what it could not read
	httpconn.CloseAfterResponse(ctx)
}

// oneASCIILine returns text as one short line of printable ASCII, which is safe for a header or a
// terminal.
func oneASCIILine(text string) string { return ascii.Line(text, maxReasonLength) }
