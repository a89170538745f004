package config

import (
	"errors"
	"fmt"
	"math"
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
	"github.com/drupe-cache/drupe/upstream"
)

type Toggle bool

func (t *Toggle) Set(text string) error {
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

func (m *mode) Set(text string) error {
	const choices = "takes off, allowlist, wot, public or open"
	var on Toggle
	switch named := blossom.Mode(strings.ToLower(text)); {
	case named == blossom.Allowlist, named == blossom.WebOfTrust, named == blossom.Public, named == blossom.Open:
		*m = mode(named)
	case named == "dvm":
		return errors.New(choices + "; Drupe has no dvm mode")
	case on.Set(text) != nil:
		return errors.New(choices)
	case bool(on):
		*m = mode(blossom.Public)
	default:
		*m = mode(blossom.Off)
	}
	return nil
}

// hintMode is the part of the modes that needs no signature, since reads have none.
type hintMode blossom.Mode

func (h *hintMode) Set(text string) error {
	var m mode
	if err := m.Set(text); err != nil || m == mode(blossom.Allowlist) || m == mode(blossom.Open) {
		return errors.New("takes off, wot or public")
	}
	*h = hintMode(m)
	return nil
}

type takedown blossom.Takedown

func (t *takedown) Set(text string) error {
	if *t = takedown(strings.ToLower(text)); *t != takedown(blossom.Quarantine) && *t != takedown(blossom.Delete) {
		return errors.New("takes quarantine or delete")
	}
	return nil
}

type evictionPolicy string

const fifo, Sieve evictionPolicy = "fifo", "sieve"

func (p *evictionPolicy) Set(text string) error {
	if *p = evictionPolicy(strings.ToLower(text)); *p != fifo && *p != Sieve {
		return errors.New("takes fifo or sieve")
	}
	return nil
}

type upstreamMode upstream.Mode

func (m *upstreamMode) Set(text string) error {
	named := upstream.Mode(strings.ReplaceAll(strings.ToLower(text), "-", "_"))
	if named != upstream.Proxy && named != upstream.RedirectOnly && named != upstream.RedirectAndCache {
		return errors.New("takes proxy, redirect or redirect_and_cache")
	}
	*m = upstreamMode(named)
	return nil
}

type megabytes int64

func (m *megabytes) Set(text string) error {
	size, ok := bytesize.Parse(text)
	if !ok {
		return errors.New("takes a number of MB, or a size with a unit such as 5GB")
	}
	*m = megabytes(size)
	return nil
}

type count int64

func (c *count) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return errors.New("takes a whole number, or 0 for no limit")
	}
	*c = count(n)
	return nil
}

type followers int

func (f *followers) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil || n < 1 {
		return errors.New("takes a whole number from 1 up")
	}
	*f = followers(n)
	return nil
}

type concurrency int

func (c *concurrency) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 8)
	if err != nil || n < 1 || n > 64 {
		return errors.New("takes a whole number from 1 to 64")
	}
	*c = concurrency(n)
	return nil
}

var decimal = regexp.MustCompile(`^(\d+(\.\d+)?|\.\d+)$`)

// parseDuration caps at about 146 years, which is for ever and cannot overflow a time.
func ParseDuration(text string, unit time.Duration) (time.Duration, bool) {
	number, err := strconv.ParseFloat(text, 64)
	return time.Duration(math.Ceil(min(number*float64(unit), math.MaxInt64/2))), err == nil && decimal.MatchString(text)
}

type days time.Duration

func (d *days) Set(text string) error {
	duration, ok := ParseDuration(text, 24*time.Hour)
	if !ok {
		return errors.New("takes a number of days such as 7 or 0.5, or 0 for no limit")
	}
	*d = days(duration)
	return nil
}

type hours time.Duration

func (h *hours) Set(text string) error {
	duration, ok := ParseDuration(text, time.Hour)
	if !ok {
		return errors.New("takes a number of hours such as 24 or 0.5, or 0 for no limit")
	}
	*h = hours(duration)
	return nil
}

type minutes time.Duration

func (m *minutes) Set(text string) error {
	duration, ok := ParseDuration(text, time.Minute)
	if !ok || duration < 600*time.Millisecond {
		return errors.New("takes a number of minutes from 0.01 up")
	}
	*m = minutes(duration)
	return nil
}

// timeout is minutes, or 0 for none.
type timeout time.Duration

func (t *timeout) Set(text string) error {
	duration, ok := ParseDuration(text, time.Minute)
	if !ok {
		return errors.New("takes a number of minutes such as 30 or 0.5, or 0 for no limit")
	}
	*t = timeout(duration)
	return nil
}

type seconds time.Duration

func (s *seconds) Set(text string) error {
	duration, ok := ParseDuration(text, time.Second)
	if !ok || duration < 10*time.Millisecond {
		return errors.New("takes a number of seconds from 0.01 up")
	}
	*s = seconds(duration)
	return nil
}

type FilePath string

func (f *FilePath) Set(text string) error {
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
	*f = FilePath(text)
	return nil
}

func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == '"' || r == '\'' || unicode.IsSpace(r) })
}

type keys []cache.Owner

func (k *keys) Set(text string) error {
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

func (l *logLevel) Set(text string) error {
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

func (f *logFormat) Set(text string) error {
	if *f = logFormat(strings.ToLower(text)); *f != "console" && *f != "json" {
		return errors.New("takes console or json")
	}
	return nil
}
