package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/pubkey"
)

type toggle bool

func (t *toggle) set(text string) error {
	switch strings.ToLower(text) {
	case "true", "on", "yes", "1":
		*t = true
	case "false", "off", "no", "0":
		*t = false
	default:
		return errors.New("takes true or false")
	}
	return nil
}

type mode blossom.Mode

func (m *mode) set(text string) error {
	const choices = "takes off, allowlist, public or open"
	var on toggle
	switch named := blossom.Mode(strings.ToLower(text)); {
	case named == blossom.Allowlist, named == blossom.Public, named == blossom.Open:
		*m = mode(named)
	case named == "wot", named == "dvm":
		return fmt.Errorf("%s; this version has no %s mode", choices, named)
	case on.set(text) != nil:
		return errors.New(choices)
	case bool(on):
		*m = mode(blossom.Public)
	default:
		*m = mode(blossom.Off)
	}
	return nil
}

type upstreamMode string

func (m *upstreamMode) set(text string) error {
	if *m = upstreamMode(strings.ToLower(text)); *m != "proxy" {
		return errors.New("takes proxy; this version has no redirect modes")
	}
	return nil
}

type megabytes int64

func (m *megabytes) set(text string) error {
	size, ok := bytesize.Parse(text)
	if !ok {
		return errors.New("takes a number of MB, or a size with a unit such as 5GB")
	}
	*m = megabytes(size)
	return nil
}

type count int64

func (c *count) set(text string) error {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return errors.New("takes a whole number, or 0 for no limit")
	}
	*c = count(n)
	return nil
}

var decimal = regexp.MustCompile(`^(\d+(\.\d+)?|\.\d+)$`)

// parseDuration caps at about 146 years, which is for ever and cannot overflow a time.
func parseDuration(text string, unit time.Duration) (time.Duration, bool) {
	number, err := strconv.ParseFloat(text, 64)
	return time.Duration(math.Ceil(min(number*float64(unit), math.MaxInt64/2))), err == nil && decimal.MatchString(text)
}

type days time.Duration

func (d *days) set(text string) error {
	duration, ok := parseDuration(text, 24*time.Hour)
	if !ok {
		return errors.New("takes a number of days such as 7 or 0.5, or 0 for no limit")
	}
	*d = days(duration)
	return nil
}

type seconds time.Duration

func (s *seconds) set(text string) error {
	duration, ok := parseDuration(text, time.Second)
	if !ok || duration < 10*time.Millisecond {
		return errors.New("takes a number of seconds from 0.01 up")
	}
	*s = seconds(duration)
	return nil
}

type folder string

func (f *folder) set(text string) error {
	if strings.ContainsFunc(text, unicode.IsControl) {
		return errors.New("takes a path with no line break or other control character")
	}
	// No shell stands between .env and us to do this.
	if rest, ok := strings.CutPrefix(text, "~"); ok && (rest == "" || os.IsPathSeparator(rest[0])) {
		home, err := os.UserHomeDir()
		if err != nil {
			return errors.New("starts with ~, but the home folder is not known; give the whole path")
		}
		text = home + rest
	}
	*f = folder(text)
	return nil
}

type address struct{ host, port string }

func (a *address) set(text string) (err error) {
	a.host, a.port, err = net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(a.port, 10, 16); err != nil || portErr != nil {
		return errors.New("takes a host and a port, such as 127.0.0.1:3000 or [::]:3000")
	}
	return nil
}

func (a *address) String() string { return net.JoinHostPort(a.host, a.port) }

func (a *address) isWildcard() bool {
	ip, err := netip.ParseAddr(a.host)
	return a.host == "" || err == nil && ip.IsUnspecified()
}

var hostAndPort = regexp.MustCompile(`^([\pL\pN_.-]+|\[[^\]]+\])(:\d+)?$`)

// parseBaseURL accepts an http or https URL that a path can be added to. An @ in
// the path is the end of a password with a slash in it, which would be logged.
func parseBaseURL(text string) (*url.URL, bool) {
	u, err := url.Parse(strings.TrimRight(text, "/"))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || !hostAndPort.MatchString(u.Host) {
		return nil, false
	}
	_, err = strconv.ParseUint(cmp.Or(u.Port(), "0"), 10, 16)
	return u, err == nil && !strings.ContainsAny(text, "?#") && !strings.ContainsAny(u.Path, "@;:")
}

type publicURL struct{ URL *url.URL }

func (p *publicURL) set(text string) error {
	u, ok := parseBaseURL(text)
	if !ok || u.User != nil {
		return errors.New("takes an http or https URL with no query or password, such as https://media.example.com")
	}
	p.URL = u
	return nil
}

func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == '"' || r == '\'' || unicode.IsSpace(r) })
}

type servers []*url.URL

func (s *servers) set(text string) error {
	for i, entry := range splitList(text) {
		if host, _, _ := strings.Cut(entry, "/"); strings.Contains(host, ".") {
			entry = "https://" + entry
		}
		u, ok := parseBaseURL(entry)
		if !ok {
			return fmt.Errorf("takes http or https URLs with no query, and entry %d is not one", i+1)
		}
		*s = append(*s, u)
	}
	return nil
}

type keys []cache.Owner

func (k *keys) set(text string) error {
	for i, entry := range splitList(text) {
		key, err := pubkey.Parse(entry)
		if err != nil {
			return fmt.Errorf("takes public keys, and entry %d %w", i+1, err)
		}
		if !slices.Contains(*k, key) {
			*k = append(*k, key)
		}
	}
	if len(*k) == 0 {
		return errors.New("takes public keys, and holds only quotes")
	}
	return nil
}

type logLevel zerolog.Level

func (l *logLevel) set(text string) error {
	text = strings.ToLower(text)
	if text == "warning" {
		text = "warn"
	}
	level, err := zerolog.ParseLevel(text)
	if err != nil || !slices.Contains([]string{"trace", "debug", "info", "warn", "error"}, text) {
		return errors.New("takes debug, info, warn or error")
	}
	*l = logLevel(level)
	return nil
}

type logFormat string

func (f *logFormat) set(text string) error {
	if *f = logFormat(strings.ToLower(text)); *f != "console" && *f != "json" {
		return errors.New("takes console or json")
	}
	return nil
}
