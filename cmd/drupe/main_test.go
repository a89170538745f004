package main

import (
	"bytes"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/shareformat"
	"github.com/drupe-cache/drupe/internal/test/testkit"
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

func newProcess(t *testing.T, environment env, dotenv string) (p console.Process, output *bytes.Buffer) {
	output = &bytes.Buffer{}
	p = console.Process{
		Stdout: output, Stderr: output, DotenvPath: filepath.Join(t.TempDir(), ".env"),
		Getenv: func(name string) string { return environment[name] }, EnvNames: slices.Collect(maps.Keys(environment)),
	}
	if dotenv != "" {
		must(t, os.WriteFile(p.DotenvPath, []byte(dotenv), 0o600))
	}
	return p, output
}

func tryLoad(t *testing.T, environment env, dotenv string, args ...string) (*config.Settings, []string, error) {
	p, _ := newProcess(t, environment, dotenv)
	ctx, flags, err := parseCommandLine(args, p)
	if err != nil {
		return nil, nil, err
	}
	s := ctx.Selected().Target.FieldByName("Settings").Addr().Interface().(*config.Settings)
	warnings, err := s.Load(ctx, p, flags)
	return s, warnings, err
}

func load(t *testing.T, environment env, dotenv string, args ...string) *config.Settings {
	t.Helper()
	s, _, err := tryLoad(t, environment, dotenv, args...)
	must(t, err)
	return s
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
		if code != console.ExitBadUsage || !strings.Contains(said, name) || !strings.Contains(said, mentions) || regexp.MustCompile("nsec1|hunter2").MatchString(said) {
			t.Errorf("%s=%s: exit %d, %q", name, value, code, said)
		}
	}
	for _, argument := range []string{alice.Nsec() + "\x1b[2J", "http://me:hunter1@a.example"} {
		p, stderr := newProcess(t, nil, "")
		if code := run([]string{argument}, p); code != console.ExitBadUsage || strings.ContainsAny(stderr.String(), "1\x1b") {
			t.Errorf("exit %d, %q", code, stderr)
		}
	}
}

func TestKeyGivenApartFromItsLinkIsExplainedAndNotRepeated(t *testing.T) {
	const rest = "defghijklmnopqrstuvw"
	bare := "http://127.0.0.1:0/s/" + strings.Repeat("a", 32)
	words := strings.NewReplacer("BARE", bare, "REST", rest)
	for line, mentions := range map[string]string{
		"get BARE acREST":                "one argument",
		"get BARE -cREST":                "one argument",
		"get BARE --REST":                "one argument",
		"get BARE -hREST":                "one argument",
		"get BARE -oREST":                "lacks its key", // the rest is taken for a file's name
		"get --REST":                     "unknown flag [hidden]",
		"--REST get BARE":                "unknown flag [hidden]",
		"get BARE#acREST -oREST --bogus": "unknown flag --bogus",
		"ls BARE acREST":                 "unexpected argument [hidden]",
		"rm BARE acREST":                 "argument 2 is not a private link",
		"rm BARE -cREST":                 "belongs in the link",
		"share --status BARE --REST":     "belongs in the link",
		"--trusted-proxy-config":         "unknown flag --trusted-proxy-config", // it has the form of a key
	} {
		p, output := newProcess(t, env{"HOME": t.TempDir()}, "")
		code, said := run(strings.Fields(words.Replace(line)), p), output.String()
		if code != console.ExitBadUsage || !strings.Contains(said, mentions) || strings.Contains(said, rest) {
			t.Errorf("%s: exit %d, %q", line, code, said)
		}
	}
}

func TestResumeTakesATicketThatLooksLikeAFlag(t *testing.T) {
	link := "http://127.0.0.1:0/s/" + strings.Repeat("a", 32) + "#" + shareformat.NewKey().Text()
	p, _ := newProcess(t, nil, "")
	for _, start := range []string{"ab", "-c", "-o", "-h", "--"} {
		ticket := start + shareformat.NewSecret().Text()[2:]
		for _, flag := range [][]string{{"--resume", ticket}, {"--resume=" + ticket}} {
			ctx, _, err := parseCommandLine(append([]string{"get", link}, flag...), p)
			must(t, err)
			if got := ctx.Selected().Target.FieldByName("Resume").String(); got != ticket {
				t.Errorf("%v gave %q", flag, got)
			}
		}
	}
	for _, args := range [][]string{{"get", link, "--resume"}, {"get", link, "--resume", "--json"}} {
		if _, _, err := parseCommandLine(args, p); err == nil || !strings.Contains(err.Error(), "--resume: expected") {
			t.Errorf("%v: %v", args[2:], err)
		}
	}
}
