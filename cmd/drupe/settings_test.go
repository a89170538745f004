package main

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream"
)

const (
	alice = testkit.Key("alice")
	bob   = testkit.Key("bob")
)

var (
	must     = testkit.Must
	loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
)

type env = map[string]string

func newProcess(t *testing.T, environment env, dotenv string) (p process, output *bytes.Buffer) {
	output = &bytes.Buffer{}
	p = process{output, output, func(name string) string { return environment[name] }, slices.Collect(maps.Keys(environment)), filepath.Join(t.TempDir(), ".env"), nil}
	if dotenv != "" {
		must(t, os.WriteFile(p.dotenvPath, []byte(dotenv), 0o600))
	}
	return p, output
}

func tryLoad(t *testing.T, environment env, dotenv string, args ...string) (*settings, []string, error) {
	p, _ := newProcess(t, environment, dotenv)
	ctx, flags, err := parseCommandLine(args, p)
	if err != nil {
		return nil, nil, err
	}
	s := ctx.Selected().Target.FieldByName("Settings").Addr().Interface().(*settings)
	warnings, err := s.load(ctx, p, flags)
	return s, warnings, err
}

func load(t *testing.T, environment env, dotenv string, args ...string) *settings {
	t.Helper()
	s, _, err := tryLoad(t, environment, dotenv, args...)
	must(t, err)
	return s
}

func TestDefaults(t *testing.T) {
	s, warnings, err := tryLoad(t, nil, "")
	must(t, err)
	wantStore := cache.Options{Path: "./files", MaxBytes: 99999 << 20, MaxFiles: 99999999, MinFreeBytes: 128 << 20, CleanupInterval: 30 * time.Second,
		MaxUnfinishedBytes: 40 << 30, ChunkTimeout: 30 * time.Minute, HotBytes: 64 << 20}
	if got := s.storeOptions(zerolog.Logger{}); !reflect.DeepEqual(got, wantStore) || warnings != nil {
		t.Errorf("got %+v, with warnings %q", got, warnings)
	}
	got := s.serverOptions(zerolog.Logger{})
	want := blossom.Options{PublicURL: got.PublicURL, Upload: blossom.Public, Mirror: blossom.Public, Hints: blossom.Off, Report: blossom.Off, Takedown: blossom.Quarantine, MaxUploadBytes: 10 << 30,
		MaxChunkBytes: 100 << 20, Guests: true, RateLimit: 1200, TrustedProxies: loopback, Share: blossom.Off, MaxShareLifetime: 7 * 24 * time.Hour}
	if !reflect.DeepEqual(got, want) || got.PublicURL.String() != "http://127.0.0.1:3000" {
		t.Errorf("got %+v", got)
	}
	wantUpstream := upstream.Options{Mode: upstream.Proxy, MaxBytes: 100 << 20, MaxTempBytes: 1 << 30, MaxBucketTempBytes: 40 << 30, HLSConcurrency: 4}
	if got := s.upstreamOptions(zerolog.Logger{}); !reflect.DeepEqual(got, wantUpstream) {
		t.Errorf("got %+v", got)
	}
}

const almondLocalCache = `BIND_ADDR=127.0.0.1:24242
PUBLIC_URL=http://127.0.0.1:24242
FEATURE_UPLOAD_ENABLED=off
FEATURE_MIRROR_ENABLED=off
FEATURE_LIST_ENABLED=true
FEATURE_HOMEPAGE_ENABLED=true
FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED=public
UPSTREAM_MODE=proxy
MAX_TOTAL_SIZE=5000
MAX_FILE_AGE_DAYS=30
`

func TestCacheCommandHasAlmondsLocalCacheSettingsAsDefaults(t *testing.T) {
	var log zerolog.Logger
	ours := load(t, nil, "", "cache", "--storage-path=./files")
	almonds, warnings, err := tryLoad(t, nil, almondLocalCache)
	must(t, err)
	got := []any{ours.BindAddr, ours.serverOptions(log), ours.storeOptions(log), ours.upstreamOptions(log)}
	want := []any{almonds.BindAddr, almonds.serverOptions(log), almonds.storeOptions(log), almonds.upstreamOptions(log)}
	if !reflect.DeepEqual(got, want) || warnings != nil {
		t.Errorf("got %+v, want %+v, with warnings %q", got, want, warnings)
	}
	if s := load(t, env{"MAX_TOTAL_SIZE": "1"}, "MAX_FILE_AGE_DAYS=0", "cache"); s.MaxTotalSize != 1<<20 || s.MaxFileAgeDays != 0 {
		t.Errorf("the defaults beat what was set: %+v", s)
	}
}

func TestCacheCommandKeepsItsLimitsOffAServersFolder(t *testing.T) {
	s, warnings, err := tryLoad(t, nil, "STORAGE_PATH=./files\nMAX_TOTAL_SIZE=7", "cache")
	must(t, err)
	if s.MaxFileAgeDays != 0 || s.MaxTotalSize != 7<<20 || len(warnings) != 1 || !strings.Contains(warnings[0], "MAX_FILE_AGE_DAYS") {
		t.Errorf("got %+v, with warnings %q", s, warnings)
	}
}

func TestEvictionPolicyAndHotTier(t *testing.T) {
	got := load(t, env{"EVICTION_POLICY": "SIEVE", "HOT_CACHE_MB": "0"}, "").storeOptions(zerolog.Logger{})
	if !got.Sieve || got.HotBytes != 0 {
		t.Errorf("got %+v", got)
	}
	if _, _, err := tryLoad(t, env{"EVICTION_POLICY": "lru"}, ""); err == nil || !strings.Contains(err.Error(), "EVICTION_POLICY") || !strings.Contains(err.Error(), "fifo or sieve") {
		t.Errorf("got %v", err)
	}
}

func TestUpstreamValueForms(t *testing.T) {
	got := load(t, env{
		"UPSTREAM_MODE": "Redirect-And-Cache", "UPSTREAM_ALLOW_NETS": "192.168.1.7/24, ::1 10.0.0.1", "MAX_UPSTREAM_DOWNLOAD_SIZE_MB": "2GB",
	}, "").upstreamOptions(zerolog.Logger{})
	if got.Mode != upstream.RedirectAndCache || fmt.Sprint(got.AllowNets) != "[192.168.1.0/24 ::1/128 10.0.0.1/32]" || got.MaxTempBytes != 8<<30 {
		t.Errorf("got %+v", got)
	}
	if got := load(t, env{"FEATURE_UPLOAD_ENABLED": "off"}, "").FeatureMirrorEnabled; blossom.Mode(got) != blossom.Off {
		t.Errorf("with uploads off, mirrors are %s", got)
	}
}

func TestFlagBeatsEnvironmentBeatsFileAndEmptyIsUnset(t *testing.T) {
	s := load(t,
		env{"MAX_TOTAL_FILES": "2", "MAX_TOTAL_SIZE": "2", "MAX_UPLOAD_SIZE_MB": "", "MIN_FREE_DISK_MB": "2", "FEATURE_LIST_ENABLED": "TRUE"},
		"MAX_TOTAL_FILES=3\nMAX_TOTAL_SIZE=3\nMAX_UPLOAD_SIZE_MB=3\nCLEANUP_INTERVAL_SECS=\n",
		"serve", "--max-total-files", "1", "--min-free-disk-mb=", "--protect-uploads", "--feature-list-enabled", "Off", "--feature-homepage-enabled=false")
	got := []any{s.MaxTotalFiles, s.MaxTotalSize, s.MaxUploadSizeMB, s.MinFreeDiskMB, s.CleanupIntervalSecs, s.ProtectUploads, s.FeatureListEnabled, s.FeatureHomepageEnabled}
	want := []any{count(1), megabytes(2 << 20), megabytes(3 << 20), megabytes(2 << 20), seconds(30 * time.Second), toggle(true), toggle(false), toggle(false)}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestValueForms(t *testing.T) {
	s := load(t, env{
		"MAX_TOTAL_SIZE": `"5GB"`, "MAX_FILE_AGE_DAYS": "0.5", "MAX_UPLOAD_SIZE_MB": "0",
		"ALLOWED_NPUBS":    "nostr:" + alice.Npub() + " ,\n" + bob.Hex() + "," + alice.Hex() + ",",
		"UPSTREAM_SERVERS": "cdn.example.com http://10.0.0.1:3000/blobs/", "BIND_ADDR": "[::1]:24242",
	}, "")
	server, both := s.serverOptions(zerolog.Logger{}), []cache.Owner{alice.Bytes(), bob.Bytes()}
	want := blossom.Options{
		PublicURL: server.PublicURL, Upload: blossom.Allowlist, Mirror: blossom.Allowlist, Hints: blossom.Off,
		Report: blossom.Off, Takedown: blossom.Quarantine, Share: blossom.Off, MaxShareLifetime: 12 * time.Hour,
		Allowed: both, Admins: both, MaxUploadBytes: 5 << 30, LocalCache: true,
		MaxChunkBytes: 100 << 20, Guests: true, RateLimit: 1200, TrustedProxies: loopback,
	}
	if !reflect.DeepEqual(server, want) || server.PublicURL.String() != "http://[::1]:24242" || s.MaxFileAgeDays != days(12*time.Hour) {
		t.Errorf("got %+v", server)
	}
	if got := s.UpstreamServers; len(got) != 2 || got[0].String() != "https://cdn.example.com" || got[1].String() != "http://10.0.0.1:3000/blobs" {
		t.Errorf("got %v", got)
	}
	for text, want := range map[string]blossom.Mode{"TRUE": blossom.Public, "False": blossom.Off, "off": blossom.Off, "Open": blossom.Open} {
		if got := load(t, env{"FEATURE_UPLOAD_ENABLED": text}, "").FeatureUploadEnabled; blossom.Mode(got) != want {
			t.Errorf("%s is %s", text, got)
		}
	}
}

func TestRelaySettings(t *testing.T) {
	got := load(t, env{
		"ALLOWED_NPUBS": alice.Npub(), "FEATURE_REPORT_ENABLED": "WoT", "WOT_MIN_FOLLOWERS": "4", "BLOSSOM_SERVER_LIST_CACHE_TTL_HOURS": "0.5",
		"NOSTR_RELAYS": "a.example, WSS://A.example/ ws://127.0.0.1:7777/x?key=1",
	}, "").networkOptions("", zerolog.Logger{})
	if fmt.Sprint(got.Relays, len(got.Roots), got.MinFollowers, got.Refresh, got.ServerListTTL) != "[wss://a.example ws://127.0.0.1:7777/x?key=1] 1 4 4h0m0s 30m0s" {
		t.Errorf("got %+v", got)
	}
	for dotenv, mentions := range map[string]string{
		"NOSTR_RELAYS=Off\nFEATURE_UPLOAD_ENABLED=wot\nALLOWED_NPUBS=" + alice.Npub():  "needs relays",
		"ACME_DOMAINS=a.example\nACME_HTTP_ADDR=:443":                                  "has the port of BIND_ADDR",
		"ACME_DOMAINS=a.example\nBIND_ADDR=127.0.0.1:443\nACME_HTTP_ADDR=127.0.0.2:80": "the host of BIND_ADDR",
		"MAX_USER_SIZE_MB=1\nFEATURE_OWNERSHIP_ENABLED=false":                          "MAX_USER_SIZE_MB",
	} {
		if _, _, err := tryLoad(t, nil, dotenv); err == nil || !strings.Contains(err.Error(), mentions) {
			t.Errorf("%q gave %v", dotenv, err)
		}
	}
}

func TestAddressesFollowTLS(t *testing.T) {
	for dotenv, want := range map[string]string{
		"ENABLE_HTTPS=true":                            "127.0.0.1:3000 https://127.0.0.1:3000 :",
		"ACME_DOMAINS=Bücher.example., b.example":      ":443 https://xn--bcher-kva.example :80",
		"ACME_DOMAINS=a.example\nBIND_ADDR=[::1]:8443": "[::1]:8443 https://a.example:8443 [::1]:80",
		"ACME_DOMAINS=a.example\nACME_HTTP_ADDR=Off":   ":443 https://a.example off",
	} {
		s := load(t, nil, dotenv)
		if got := fmt.Sprint(&s.BindAddr, s.publicURL(), &s.AcmeHTTPAddr); got != want {
			t.Errorf("%q gave %s", dotenv, got)
		}
	}
}

func TestRepeatedListFlagsAddUp(t *testing.T) {
	if got := load(t, nil, "", "--allowed-npubs", alice.Npub(), "--allowed-npubs", bob.Npub()).AllowedNpubs; len(got) != 2 {
		t.Errorf("got %x", got)
	}
}

func TestTildeIsTheHomeFolder(t *testing.T) {
	t.Setenv("HOME", "/home/someone")
	t.Setenv("USERPROFILE", "/home/someone")
	if got := load(t, nil, "STORAGE_PATH=~/blobs").StoragePath; got != "/home/someone/blobs" {
		t.Errorf("got %q", got)
	}
}

func TestBadValueStopsTheStartNamingTheSetting(t *testing.T) {
	for _, c := range [][3]string{
		{"BIND_ADDR", "3000", "a host and a port"},
		{"BIND_ADDR", "localhost:99999", "a host and a port"},
		{"PUBLIC_URL", "media.example.com", "http or https"},
		{"MAX_TOTAL_SIZE", "-1", "5GB"},
		{"MAX_TOTAL_FILES", "1e6", "whole number"},
		{"MAX_FILE_AGE_DAYS", "NaN", "days"},
		{"CLEANUP_INTERVAL_SECS", "0", "seconds"},
		{"PROTECT_UPLOADS", "maybe", "true or false"},
		{"FEATURE_UPLOAD_ENABLED", "wot", "lists no keys"},
		{"FEATURE_UPLOAD_ENABLED", "dvm", "no dvm mode"},
		{"FEATURE_UPLOAD_ENABLED", "allowlist", "lists no keys"},
		{"FEATURE_MIRROR_ENABLED", "wot", "lists no keys"},
		{"FEATURE_MIRROR_ENABLED", "allowlist", "lists no keys"},
		{"FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED", "allowlist", "off, wot or public"},
		{"FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED", "wot", "lists no keys"},
		{"FEATURE_REPORT_ENABLED", "wot", "lists no keys"},
		{"REPORT_ACTION", "hide", "quarantine or delete"},
		{"NOSTR_RELAYS", "wss://a.example https://b.example", "entry 2"},
		{"NOSTR_RELAYS", "wss://me:hunter2@a.example", "entry 1"},
		{"NOSTR_RELAYS", "wss://a.example;wss://b.example", "entry 1"},
		{"WOT_MIN_FOLLOWERS", "0", "from 1 up"},
		{"WOT_REFRESH_MINUTES", "0", "minutes"},
		{"BLOSSOM_SERVER_LIST_CACHE_TTL_HOURS", "1d", "hours"},
		{"UPSTREAM_ALLOW_NETS", "10.0.0.0/8,nas.local", "entry 2"},
		{"HLS_MIRROR_CONCURRENCY", "0", "1 to 64"},
		{"FEATURE_PAID_UPLOAD", "on", "no payments"},
		{"ENABLE_HTTPS", "tls", "true or false"},
		{"ACME_DOMAINS", "a.example https://b.example", "entry 2"},
		{"ACME_DOMAINS", "*.example.com", "wildcard"},
		{"ACME_DOMAINS", "192.0.2.1", "entry 1"},
		{"ACME_EMAIL", "me", "e-mail"},
		{"ACME_CA", "http://ca.example/dir", "https URL"},
		{"ACME_HTTP_ADDR", "80", "or off"},
		{"TRUSTED_PROXIES", "nginx", "CIDR"},
		{"RATE_LIMIT_PER_MINUTE", "-1", "whole number"},
		{"CHUNK_CLEANUP_TIMEOUT_MINUTES", "1h", "minutes"},
		{"ALMOND_ALLOWED_NPUBS", alice.Npub(), "calls it ALLOWED_NPUBS"},
		{"ALMOND_UPLOAD_ACCESS", "off", "calls it FEATURE_UPLOAD_ENABLED"},
		{"ALLOWED_NPUBS", alice.Npub() + "," + bob.Npub()[:50], "entry 2"},
		{"ALLOWED_NPUBS", alice.Nsec(), "secret key"},
		{"STORAGE_PATH", alice.Nsec(), "secret key"},
		{"UPSTREAM_SERVERS", "ftp://user:hunter2@example.com", "entry 1"},
		{"UPSTREAM_SERVERS", "http://me:1234/hunter2@a.example", "entry 1"},
		{"UPSTREAM_SERVERS", "a.example http:/a.example", "entry 2"},
		{"UPSTREAM_SERVERS", "https//a.example", "entry 1"},
		{"UPSTREAM_SERVERS", "a.example;b.example", "entry 1"},
		{"UPSTREAM_SERVERS", "https://a.example/;https://b.example", "entry 1"},
		{"PUBLIC_URL", "https://a.example:99999", "http or https"},
		{"UPSTREAM_MODE", "cache", "redirect_and_cache"},
		{"LOG_LEVEL", "7", "debug"},
		{"LOG_FORMAT", "xml", "console or json"},
	} {
		name, value, mentions := c[0], c[1], c[2]
		// Should the value pass after all, the start fails on this folder and serves nothing.
		p, stderr := newProcess(t, env{name: value}, "STORAGE_PATH="+os.DevNull)
		code, said := run(nil, p), stderr.String()
		if code != exitBadUsage || !strings.Contains(said, name) || !strings.Contains(said, mentions) || regexp.MustCompile("nsec1|hunter2").MatchString(said) {
			t.Errorf("%s=%s: exit %d, %q", name, value, code, said)
		}
	}
	for _, argument := range []string{alice.Nsec() + "\x1b[2J", "http://me:hunter1@a.example"} {
		p, stderr := newProcess(t, nil, "")
		if code := run([]string{argument}, p); code != exitBadUsage || strings.ContainsAny(stderr.String(), "1\x1b") {
			t.Errorf("exit %d, %q", code, stderr)
		}
	}
}

func TestWarnings(t *testing.T) {
	for dotenv, mentions := range map[string]string{
		"FEATURE_UPLOAD_ENABLED=public\nALLOWED_NPUBS=" + alice.Npub(): "anyone may upload",
		"MAX_USER_SIZE_MB=5\nMAX_TOTAL_SIZE=5":                         "MAX_TOTAL_SIZE",
		"MAX_USER_SIZE_MB=5\nUPSTREAM_SERVERS=a.example":               "PROTECT_UPLOADS",
		"MAX_USER_SIZE_MB=5\nFEATURE_MIRROR_ENABLED=open":              "unsigned",
		"BIND_ADDR=0.0.0.0:3000":                                       "PUBLIC_URL",
		"ACME_DOMAINS=a.example\nBIND_ADDR=0.0.0.0:3000":               "port 443",
		"ACME_EMAIL=me@example.com":                                    "ACME_DOMAINS",
		"ACME_DOMAINS=a.example\nPUBLIC_URL=https://b.example":         "do not cover",
		"ACME_DOMAINS=a.example\nPUBLIC_URL=http://a.example":          "only TLS",
		"FEATURE_REPORT_ENABLED=public":                                "ADMIN_NPUBS",
		"ALLOWED_KEYS=" + alice.Npub():                                 "ALLOWED_KEYS",
	} {
		s, warnings, err := tryLoad(t, env{"ENABLE_HTTPS": "False", "FEATURE_PAID_UPLOAD": "off"}, dotenv)
		must(t, err)
		if len(warnings) != 1 || !strings.Contains(warnings[0], mentions) || blossom.Mode(s.FeatureUploadEnabled) != blossom.Public {
			t.Errorf("%q: warned %q", dotenv, warnings)
		}
	}
}

func TestSettingsPageListsEverySettingWithItsDefault(t *testing.T) {
	page, err := os.ReadFile("../../docs/settings.md")
	must(t, err)
	p, _ := newProcess(t, nil, "")
	ctx, _, err := parseCommandLine(nil, p)
	must(t, err)
	checked := 0
	for _, flag := range ctx.Flags() {
		if !isSetting(flag.Value) {
			continue
		}
		checked++
		row := "| `" + settingName(flag.Value) + "` |"
		if preset := flag.Tag.Get("preset"); preset != "" {
			row += " `" + preset + "` |"
		}
		if !bytes.Contains(page, []byte(row)) {
			t.Errorf("docs/settings.md has no row that starts %s", row)
		}
	}
	if want := reflect.TypeFor[settings]().NumField() - 1 + reflect.TypeFor[bucketSettings]().NumField(); checked != want {
		t.Errorf("checked %d of %d settings", checked, want)
	}
	for _, absent := range absentFeatures(nil) {
		if !bytes.Contains(page, []byte("`"+absent.name+"`")) {
			t.Errorf("docs/settings.md does not mention %s", absent.name)
		}
	}
}
