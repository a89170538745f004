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

// Toggle is a boolean setting.
type Toggle bool

// Set accepts true, on, yes and 1, and false, off, no and 0, in any case.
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

// mode says who may use a feature. A boolean is accepted too: true is public, and false is off.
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

// hintMode says whose hints are followed: off, wot or public. It lacks the modes that go by a
// request's signature, since reads are not signed.
type hintMode blossom.Mode

func (h *hintMode) Set(text string) error {
	var m mode
	if err := m.Set(text); err != nil || m == mode(blossom.Allowlist) || m == mode(blossom.Open) {
		return errors.New("takes off, wot or public")
	}
	*h = hintMode(m)
	return nil
}

// takedown says what becomes of a blob that is taken down.
type takedown blossom.Takedown

func (t *takedown) Set(text string) error {
	if *t = takedown(strings.ToLower(text)); *t != takedown(blossom.Quarantine) && *t != takedown(blossom.Delete) {
		return errors.New("takes quarantine or delete")
	}
	return nil
}

// evictionPolicy says which blobs are evicted first.
type evictionPolicy string

// The values of EVICTION_POLICY.
const (
	FIFO  evictionPolicy = "fifo"
	Sieve evictionPolicy = "sieve"
)

func (p *evictionPolicy) Set(text string) error {
	if *p = evictionPolicy(strings.ToLower(text)); *p != FIFO && *p != Sieve {
		return errors.New("takes fifo or sieve")
	}
	return nil
}

// upstreamMode says whether a miss is proxied or redirected.
type upstreamMode upstream.Mode

func (m *upstreamMode) Set(text string) error {
	named := upstream.Mode(strings.ReplaceAll(strings.ToLower(text), "-", "_"))
	if named != upstream.Proxy && named != upstream.RedirectOnly && named != upstream.RedirectAndCache {
		return errors.New("takes proxy, redirect or redirect_and_cache")
	}
	*m = upstreamMode(named)
	return nil
}

// megabytes is a size in bytes that is written in MB, or with a unit.
type megabytes int64

func (m *megabytes) Set(text string) error {
	size, ok := bytesize.Parse(text)
	if !ok {
		return errors.New("takes a number of MB, or a size with a unit such as 5GB")
	}
	*m = megabytes(size)
	return nil
}

// count is a limit on a number of things, or 0 for none.
type count int64

func (c *count) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return errors.New("takes a whole number, or 0 for no limit")
	}
	*c = count(n)
	return nil
}

// followerCount is a number of followers, from 1 up.
type followerCount int

func (f *followerCount) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil || n < 1 {
		return errors.New("takes a whole number from 1 up")
	}
	*f = followerCount(n)
	return nil
}

// concurrency is a number of parallel fetches, from 1 to 64.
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

// ParseDuration parses a decimal number of units, such as "0.5", and reports whether the text is
// valid. It caps the result at about 146 years, so that adding it to a time cannot overflow.
func ParseDuration(text string, unit time.Duration) (time.Duration, bool) {
	number, err := strconv.ParseFloat(text, 64)
	return time.Duration(math.Ceil(min(number*float64(unit), math.MaxInt64/2))), err == nil && decimal.MatchString(text)
}

// days is a duration that is written in days, or 0 for no limit.
type days time.Duration

func (d *days) Set(text string) error {
	duration, ok := ParseDuration(text, 24*time.Hour)
	if !ok {
		return errors.New("takes a number of days such as 7 or 0.5, or 0 for no limit")
	}
	*d = days(duration)
	return nil
}

// optionalDays is like days, but its Limit is nil if the setting is unset.
type optionalDays struct{ Limit *time.Duration }

func (o *optionalDays) Set(text string) error {
	o.Limit = new(time.Duration)
	return (*days)(o.Limit).Set(text)
}

// scrubDays is a period that is written in days, or 0 for never.
type scrubDays time.Duration

func (d *scrubDays) Set(text string) error {
	if (*days)(d).Set(text) != nil {
		return errors.New("takes a number of days such as 30 or 0.5, or 0 for never")
	}
	return nil
}

// TrashHours is a duration that is written in hours, or 0 for no trash.
type TrashHours time.Duration

// Set parses a number of hours.
func (h *TrashHours) Set(text string) error {
	if (*hours)(h).Set(text) != nil {
		return errors.New("takes a number of hours such as 72 or 0.5, or 0 to keep none")
	}
	return nil
}

// hours is a duration that is written in hours, or 0 for no limit.
type hours time.Duration

func (h *hours) Set(text string) error {
	duration, ok := ParseDuration(text, time.Hour)
	if !ok {
		return errors.New("takes a number of hours such as 24 or 0.5, or 0 for no limit")
	}
	*h = hours(duration)
	return nil
}

// minutes is an interval that is written in minutes, from 0.01 up.
type minutes time.Duration

func (m *minutes) Set(text string) error {
	duration, ok := ParseDuration(text, time.Minute)
	if !ok || duration < 600*time.Millisecond {
		return errors.New("takes a number of minutes from 0.01 up")
	}
	*m = minutes(duration)
	return nil
}

// timeoutMinutes is a duration that is written in minutes, or 0 for no limit.
type timeoutMinutes time.Duration

func (t *timeoutMinutes) Set(text string) error {
	duration, ok := ParseDuration(text, time.Minute)
	if !ok {
		return errors.New("takes a number of minutes such as 30 or 0.5, or 0 for no limit")
	}
	*t = timeoutMinutes(duration)
	return nil
}

// seconds is an interval that is written in seconds, from 0.01 up.
type seconds time.Duration

func (s *seconds) Set(text string) error {
	duration, ok := ParseDuration(text, time.Second)
	if !ok || duration < 10*time.Millisecond {
		return errors.New("takes a number of seconds from 0.01 up")
	}
	*s = seconds(duration)
	return nil
}

// FilePath is the path of a file or a folder.
type FilePath string

// Set rejects control characters, and expands a leading ~ to the home folder.
func (f *FilePath) Set(text string) error {
	if strings.ContainsFunc(text, unicode.IsControl) {
		return errors.New("takes a path with no line break or other control character")
	}
	// No shell has expanded a value that comes from .env.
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

// splitList splits a list at commas, white space and quotes.
func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == '"' || r == '\'' || unicode.IsSpace(r) })
}

// keys is a list of Nostr public keys without duplicates.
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

// logLevel is the lowest level that is logged.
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

// logFormat is "console" or "json", or empty if it is unset.
type logFormat string

func (f *logFormat) Set(text string) error {
	if *f = logFormat(strings.ToLower(text)); *f != "console" && *f != "json" {
		return errors.New("takes console or json")
	}
	return nil
}
