package main

import (
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/ascii"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/upstream"
)

// newLogger returns a logger that writes to out. The format is "console" or "json". An empty one
// means console on a terminal, and JSON elsewhere. Both escape characters that are not visible.
func newLogger(out io.Writer, format string, level zerolog.Level) zerolog.Logger {
	terminal := console.IsTerminal(out)
	if format == "console" || format == "" && terminal {
		out = zerolog.NewConsoleWriter(func(w *zerolog.ConsoleWriter) {
			w.Out, w.NoColor, w.TimeFormat = out, !terminal, time.TimeOnly
			// The console format quotes a field that is a string, but not the message or other fields.
			w.FormatPrepare = func(event map[string]any) error {
				if message, ok := event[zerolog.MessageFieldName].(string); ok {
					event[zerolog.MessageFieldName] = escapeForConsole(message)
				}
				return nil
			}
			w.FormatFieldValue = escapeForConsole
		})
	} else {
		out = ascii.EscapingWriter{Out: out}
	}
	return zerolog.New(zerolog.SyncWriter(out)).Level(level).With().Timestamp().Logger()
}

// escapeForConsole returns a string, or the bytes of a field's JSON, with the escapes of
// ascii.EscapeJSON.
func escapeForConsole(value any) string {
	return string(ascii.EscapeJSON(fmt.Appendf(nil, "%s", value)))
}

// logStartup logs the address, limits, access modes and upstream servers, for an operator to check
// at a glance.
func logStartup(log zerolog.Logger, s *config.Settings, server blossom.Options) {
	log.Info().Str("address", s.BindAddr.String()).Stringer("url", server.PublicURL).Str("version", console.Version()).Msg("Drupe is listening")

	formatAge := func(age time.Duration) string { return formatLimit(age, fmt.Sprintf("%.6g days", age.Hours()/24)) }
	storing := log.Info()
	if copies := s.MaxCacheAgeDays.Limit; copies != nil {
		storing = storing.Str("max_cache_age", formatAge(*copies))
	}
	storing.Str("path", console.AbsPath(string(s.StoragePath))).
		Str("max_size", formatLimit(s.MaxTotalSize, bytesize.Format(int64(s.MaxTotalSize)))).
		Str("max_files", formatLimit(s.MaxTotalFiles, fmt.Sprint(s.MaxTotalFiles))).
		Str("max_age", formatAge(time.Duration(s.MaxFileAgeDays))).
		Bool("protect_uploads", bool(s.ProtectUploads)).
		Msg("storing blobs; the oldest leave first")
	if b := s.Bucket; b.Enabled() {
		log.Info().Str("endpoint", b.S3Endpoint.String()).Str("bucket", string(b.S3Bucket)).
			Str("max_size", formatLimit(s.S3MaxTotalSize, bytesize.Format(int64(s.S3MaxTotalSize)))).
			Msg("uploads are kept in the bucket, and the folder is a cache before it")
	}

	log.Info().Str("mode", string(server.Upload)).Str("mirror", string(server.Mirror)).Str("report", string(server.Report)).Str("share", string(server.Share)).
		Int("listed_keys", len(server.Allowed)).Int("admins", len(server.Admins)).
		Str("max_blob", formatLimit(server.MaxUploadBytes, bytesize.Format(server.MaxUploadBytes))).
		Str("max_per_key", formatLimit(server.MaxUserBytes, bytesize.Format(server.MaxUserBytes))).
		Str("rate_limit", formatLimit(server.RateLimit, fmt.Sprint(server.RateLimit, " a minute"))).
		Msg(whoMayUpload(server.Upload))

	if len(s.UpstreamServers) == 0 && server.Hints == blossom.Off {
		return
	}
	var names []string
	for _, health := range server.Upstream.Status().Servers {
		names = append(names, health.URL)
	}
	log.Info().Str("servers", strings.Join(names, ",")).Str("hints", string(server.Hints)).Str("mode", string(s.UpstreamMode)).
		Str("max_blob", formatLimit(s.MaxUpstreamDownloadSizeMB, bytesize.Format(int64(s.MaxUpstreamDownloadSizeMB)))).
		Msg("asking other servers for missing blobs")
	mayRedirect := upstream.Mode(s.UpstreamMode) != upstream.Proxy || s.MaxUpstreamDownloadSizeMB > 0
	if mayRedirect && slices.ContainsFunc(s.UpstreamServers, func(u *url.URL) bool { return strings.Trim(u.Path, "/") != "" }) {
		log.Warn().Msg("a redirect shows clients the path of one of UPSTREAM_SERVERS; if that is a secret, set UPSTREAM_MODE=proxy and MAX_UPSTREAM_DOWNLOAD_SIZE_MB=0")
	}
}

// formatLimit returns "none" for a limit of 0, and otherwise the formatted text.
func formatLimit[T ~int64](value T, formatted string) string {
	if value == 0 {
		return "none"
	}
	return formatted
}

// whoMayUpload describes an upload mode in words, for the log.
func whoMayUpload(mode blossom.Mode) string {
	switch mode {
	case blossom.Open:
		return "anyone may upload, with or without a signature"
	case blossom.Public:
		return "anyone with a Nostr key may upload"
	case blossom.WebOfTrust:
		return "the listed keys and their web of trust may upload"
	case blossom.Allowlist:
		return "only the listed keys may upload"
	default:
		return "no one may upload"
	}
}
