package config

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const (
	alice = testkit.Key("alice")
	bob   = testkit.Key("bob")
)

var must = testkit.Must

type env = map[string]string

func newProcess(t *testing.T, environment env, dotenv string) console.Process {
	p := console.Process{
		Stdout: io.Discard, Stderr: io.Discard, DotenvPath: filepath.Join(t.TempDir(), ".env"),
		Getenv: func(name string) string { return environment[name] }, EnvNames: slices.Collect(maps.Keys(environment)),
	}
	if dotenv != "" {
		must(t, os.WriteFile(p.DotenvPath, []byte(dotenv), 0o600))
	}
	return p
}

// parseCommandLine parses args for the two commands that take all of the server's settings.
func parseCommandLine(args []string) (*kong.Context, Flags, error) {
	type command struct {
		Settings Settings `embed:""`
	}
	var commands struct {
		Serve command `cmd:"" default:"withargs"`
		Cache command `cmd:""`
	}
	flags := Flags{}
	ctx, err := kong.Must(&commands, flags.Mappers()...).Parse(args)
	return ctx, flags, err
}

func tryLoad(t *testing.T, environment env, dotenv string, args ...string) (*Settings, []string, error) {
	p := newProcess(t, environment, dotenv)
	ctx, flags, err := parseCommandLine(args)
	if err != nil {
		return nil, nil, err
	}
	s := ctx.Selected().Target.FieldByName("Settings").Addr().Interface().(*Settings)
	warnings, err := s.Load(ctx, p, flags)
	return s, warnings, err
}

func load(t *testing.T, environment env, dotenv string, args ...string) *Settings {
	t.Helper()
	s, _, err := tryLoad(t, environment, dotenv, args...)
	must(t, err)
	return s
}

func TestCacheCommandKeepsItsLimitsOffAServersFolder(t *testing.T) {
	s, warnings, err := tryLoad(t, nil, "STORAGE_PATH=./files\nMAX_TOTAL_SIZE=7", "cache")
	must(t, err)
	if s.MaxFileAgeDays != 0 || s.MaxTotalSize != 7<<20 || len(warnings) != 1 || !strings.Contains(warnings[0], "MAX_FILE_AGE_DAYS") {
		t.Errorf("got %+v, with warnings %q", s, warnings)
	}
}

func TestFlagBeatsEnvironmentBeatsFileAndEmptyIsUnset(t *testing.T) {
	s := load(t,
		env{"MAX_TOTAL_FILES": "2", "MAX_TOTAL_SIZE": "2", "MAX_UPLOAD_SIZE_MB": "", "MIN_FREE_DISK_MB": "2", "FEATURE_LIST_ENABLED": "TRUE"},
		"MAX_TOTAL_FILES=3\nMAX_TOTAL_SIZE=3\nMAX_UPLOAD_SIZE_MB=3\nCLEANUP_INTERVAL_SECS=\n",
		"serve", "--max-total-files", "1", "--min-free-disk-mb=", "--protect-uploads", "--feature-list-enabled", "Off", "--feature-homepage-enabled=false")
	got := []any{s.MaxTotalFiles, s.MaxTotalSize, s.MaxUploadSizeMB, s.MinFreeDiskMB, s.CleanupIntervalSecs, s.ProtectUploads, s.FeatureListEnabled, s.FeatureHomepageEnabled}
	want := []any{count(1), megabytes(2 << 20), megabytes(3 << 20), megabytes(2 << 20), seconds(30 * time.Second), Toggle(true), Toggle(false), Toggle(false)}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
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
		if got := fmt.Sprint(&s.BindAddr, s.BaseURL(), &s.AcmeHTTPAddr); got != want {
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

func TestWarnsWhenListedKeysUploadsCannotBeToldApart(t *testing.T) {
	for dotenv, want := range map[string]bool{
		"FEATURE_OWNERSHIP_ENABLED=false\nFEATURE_UPLOAD_ENABLED=public\nPROTECT_UPLOADS=true": true,
		"FEATURE_OWNERSHIP_ENABLED=false\nFEATURE_MIRROR_ENABLED=public":                       true,
		"FEATURE_MIRROR_ENABLED=open":                                    true,
		"FEATURE_OWNERSHIP_ENABLED=false\nFEATURE_UPLOAD_ENABLED=public": false,
		"FEATURE_OWNERSHIP_ENABLED=false":                                false,
		"FEATURE_UPLOAD_ENABLED=open\nPROTECT_UPLOADS=true":              false,
	} {
		_, warnings, err := tryLoad(t, env{"ALLOWED_NPUBS": alice.Npub()}, dotenv)
		must(t, err)
		if strings.Contains(fmt.Sprint(warnings), "PROTECT_UPLOADS") != want {
			t.Errorf("%q: warned %q", dotenv, warnings)
		}
	}
}

func TestSettingsPageListsEverySettingWithItsDefault(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/settings.md")
	must(t, err)
	ctx, _, err := parseCommandLine(nil)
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
	if want := reflect.TypeFor[Settings]().NumField() - len([]string{"Bucket", "namesRelays", "protectIfOwned"}) + reflect.TypeFor[BucketSettings]().NumField(); checked != want {
		t.Errorf("checked %d of %d settings", checked, want)
	}
	for _, unsupported := range unsupportedSettings(nil) {
		if !bytes.Contains(page, []byte("`"+unsupported.name+"`")) {
			t.Errorf("docs/settings.md does not mention %s", unsupported.name)
		}
	}
}
