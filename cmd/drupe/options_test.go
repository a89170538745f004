package main

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream"
)

func TestDefaults(t *testing.T) {
	s, warnings, err := tryLoad(t, nil, "")
	must(t, err)
	wantStore := cache.Options{Path: "./files", MaxBytes: 99999 << 20, MaxFiles: 99999999, MinFreeBytes: 128 << 20, CleanupInterval: 30 * time.Second,
		MaxUnfinishedBytes: 40 << 30, ChunkTimeout: 30 * time.Minute, HotBytes: 64 << 20, TrashTime: 72 * time.Hour, ScrubPeriod: 30 * 24 * time.Hour}
	if got := storeOptions(s, zerolog.Logger{}); !reflect.DeepEqual(got, wantStore) || warnings != nil {
		t.Errorf("got %+v, with warnings %q", got, warnings)
	}
	got := serverOptions(s, zerolog.Logger{})
	want := blossom.Options{PublicURL: got.PublicURL, Upload: blossom.Public, Mirror: blossom.Public, Hints: blossom.Off, Report: blossom.Off, Takedown: blossom.Quarantine, MaxUploadBytes: 10 << 30,
		MaxChunkBytes: 100 << 20, Guests: true, RateLimit: 1200, TrustedProxies: loopback, Share: blossom.Off, MaxShareLifetime: 7 * 24 * time.Hour}
	if !reflect.DeepEqual(got, want) || got.PublicURL.String() != "http://127.0.0.1:3000" {
		t.Errorf("got %+v", got)
	}
	wantUpstream := upstream.Options{Mode: upstream.Proxy, MaxBytes: 100 << 20, MaxTempBytes: 1 << 30, MaxBucketTempBytes: 40 << 30, HLSConcurrency: 4}
	if got := upstreamOptions(s, zerolog.Logger{}); !reflect.DeepEqual(got, wantUpstream) {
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
	got := []any{ours.BindAddr, serverOptions(ours, log), storeOptions(ours, log), upstreamOptions(ours, log)}
	want := []any{almonds.BindAddr, serverOptions(almonds, log), storeOptions(almonds, log), upstreamOptions(almonds, log)}
	if !reflect.DeepEqual(got, want) || warnings != nil {
		t.Errorf("got %+v, want %+v, with warnings %q", got, want, warnings)
	}
	if s := load(t, env{"MAX_TOTAL_SIZE": "1"}, "MAX_FILE_AGE_DAYS=0", "cache"); s.MaxTotalSize != 1<<20 || s.MaxFileAgeDays != 0 {
		t.Errorf("the defaults beat what was set: %+v", s)
	}
}

func TestEvictionPolicyAndHotTier(t *testing.T) {
	got := storeOptions(load(t, env{"EVICTION_POLICY": "SIEVE", "HOT_CACHE_MB": "0"}, ""), zerolog.Logger{})
	if !got.Sieve || got.HotBytes != 0 {
		t.Errorf("got %+v", got)
	}
	if _, _, err := tryLoad(t, env{"EVICTION_POLICY": "lru"}, ""); err == nil || !strings.Contains(err.Error(), "EVICTION_POLICY") || !strings.Contains(err.Error(), "fifo or sieve") {
		t.Errorf("got %v", err)
	}
}

func TestTrashScrubAndCopyAge(t *testing.T) {
	for dotenv, want := range map[string][3]time.Duration{
		"TRASH_HOURS=0.5\nSCRUB_DAYS=0.25\nMAX_CACHE_AGE_DAYS=1.5":               {30 * time.Minute, 6 * time.Hour, 36 * time.Hour},
		"TRASH_HOURS=0\nSCRUB_DAYS=0\nMAX_CACHE_AGE_DAYS=0\nMAX_FILE_AGE_DAYS=1": {},
	} {
		o := storeOptions(load(t, nil, dotenv), zerolog.Logger{})
		if o.MaxCopyAge == nil || [3]time.Duration{o.TrashTime, o.ScrubPeriod, *o.MaxCopyAge} != want {
			t.Errorf("%q gave %+v", dotenv, o)
		}
	}
	for name, mentions := range map[string]string{"TRASH_HOURS": "keep none", "SCRUB_DAYS": "never", "MAX_CACHE_AGE_DAYS": "no limit"} {
		if _, _, err := tryLoad(t, env{name: "-1"}, ""); err == nil || !strings.Contains(err.Error(), name) || !strings.Contains(err.Error(), mentions) {
			t.Errorf("%s=-1 gave %v", name, err)
		}
	}
}

func TestProtectionFollowsTheUploadMode(t *testing.T) {
	withAnonymous := []cache.Owner{alice.Bytes(), {}}
	for dotenv, want := range map[string]cache.Options{
		"":                              {ProtectUploads: true, Listed: withAnonymous},
		"FEATURE_UPLOAD_ENABLED=wot":    {ProtectUploads: true, Listed: withAnonymous},
		"PROTECT_UPLOADS=false":         {Listed: withAnonymous},
		"FEATURE_UPLOAD_ENABLED=public": {Listed: withAnonymous[:1]},
		"FEATURE_UPLOAD_ENABLED=open\nPROTECT_UPLOADS=true": {ProtectUploads: true, Listed: withAnonymous[:1]},
	} {
		got := storeOptions(load(t, env{"ALLOWED_NPUBS": alice.Npub()}, dotenv), zerolog.Logger{})
		if got.ProtectUploads != want.ProtectUploads || !reflect.DeepEqual(got.Listed, want.Listed) {
			t.Errorf("%q gave %v, %x", dotenv, got.ProtectUploads, got.Listed)
		}
	}
}

func TestUpstreamValueForms(t *testing.T) {
	got := upstreamOptions(load(t, env{
		"UPSTREAM_MODE": "Redirect-And-Cache", "UPSTREAM_ALLOW_NETS": "192.168.1.7/24, ::1 10.0.0.1", "MAX_UPSTREAM_DOWNLOAD_SIZE_MB": "2GB",
	}, ""), zerolog.Logger{})
	if got.Mode != upstream.RedirectAndCache || fmt.Sprint(got.AllowNets) != "[192.168.1.0/24 ::1/128 10.0.0.1/32]" || got.MaxTempBytes != 8<<30 {
		t.Errorf("got %+v", got)
	}
	if got := load(t, env{"FEATURE_UPLOAD_ENABLED": "off"}, "").FeatureMirrorEnabled; blossom.Mode(got) != blossom.Off {
		t.Errorf("with uploads off, mirrors are %s", got)
	}
}

func TestValueForms(t *testing.T) {
	s := load(t, env{
		"MAX_TOTAL_SIZE": `"5GB"`, "MAX_FILE_AGE_DAYS": "0.5", "MAX_UPLOAD_SIZE_MB": "0",
		"ALLOWED_NPUBS":    "nostr:" + alice.Npub() + " ,\n" + bob.Hex() + "," + alice.Hex() + ",",
		"UPSTREAM_SERVERS": "cdn.example.com http://10.0.0.1:3000/blobs/", "BIND_ADDR": "[::1]:24242",
	}, "")
	server, both := serverOptions(s, zerolog.Logger{}), []cache.Owner{alice.Bytes(), bob.Bytes()}
	want := blossom.Options{
		PublicURL: server.PublicURL, Upload: blossom.Allowlist, Mirror: blossom.Allowlist, Hints: blossom.Off,
		Report: blossom.Off, Takedown: blossom.Quarantine, Share: blossom.Off, MaxShareLifetime: 12 * time.Hour,
		Allowed: both, Admins: both, MaxUploadBytes: 5 << 30, LocalCache: true,
		MaxChunkBytes: 100 << 20, Guests: true, RateLimit: 1200, TrustedProxies: loopback,
	}
	if !reflect.DeepEqual(server, want) || server.PublicURL.String() != "http://[::1]:24242" || time.Duration(s.MaxFileAgeDays) != 12*time.Hour {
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

func TestHealingAloneNeverDialsTheDefaultRelays(t *testing.T) {
	for dotenv, want := range map[string]bool{
		"":                                 false,
		"ALLOWED_NPUBS=" + alice.Npub():    false,
		"NOSTR_RELAYS=off":                 false,
		"NOSTR_RELAYS=ws://127.0.0.1:7777": true,
		"FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED=public": true,
	} {
		if got := load(t, nil, dotenv).NeedsServerLists(); got != want {
			t.Errorf("with %q, server lists are looked up: %t", dotenv, got)
		}
	}
}

func TestRelaySettings(t *testing.T) {
	got := networkOptions(load(t, env{
		"ALLOWED_NPUBS": alice.Npub(), "FEATURE_REPORT_ENABLED": "WoT", "WOT_MIN_FOLLOWERS": "4", "BLOSSOM_SERVER_LIST_CACHE_TTL_HOURS": "0.5",
		"NOSTR_RELAYS": "a.example, WSS://A.example/ ws://127.0.0.1:7777/x?key=1",
	}, ""), "", zerolog.Logger{})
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

func TestPagesOfACacheShowTheAgeLimitOfCopies(t *testing.T) {
	for command, want := range map[string]time.Duration{"serve": 48 * time.Hour, "cache": 24 * time.Hour} {
		s := load(t, env{"MAX_FILE_AGE_DAYS": "2", "MAX_CACHE_AGE_DAYS": "1"}, "", command)
		if got := pageOptions(s, nil, blossom.Options{}).Policy.MaxAge; got != want {
			t.Errorf("drupe %s shows %v", command, got)
		}
	}
}
