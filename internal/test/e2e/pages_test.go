package e2e

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// What the pages do in a browser is tested in pages/.

func TestPagesAreServedFromTheBinaryAlone(t *testing.T) {
	server := launch.Start(t, t.TempDir())
	home := server.Do("GET", "/", nil).Is(t, 200)
	policy := home.Header.Get("Content-Security-Policy")
	nonce := regexp.MustCompile(`script-src 'nonce-(\w{26,})';`).FindStringSubmatch(policy)
	if nonce == nil || !strings.Contains(string(home.Body), nonce[1]) {
		t.Fatalf("the page lacks its nonce: %s", policy)
	}
	if again := server.Do("GET", "/", nil).Header.Get("Content-Security-Policy"); again == policy {
		t.Errorf("the policy was sent twice: %s", policy)
	}
	links := regexp.MustCompile(`"(_app/[^"]+)"`).FindAllStringSubmatch(string(home.Body), -1)
	if len(links) == 0 {
		t.Fatalf("the page loads nothing: %s", home.Body)
	}
	for _, link := range links {
		asset := server.Do("GET", "/"+link[1], nil).Is(t, 200)
		if len(asset.Body) == 0 || asset.Header.Get("Content-Type") == "" {
			t.Errorf("%s: %v, %v", link[1], asset, asset.Header)
		}
		server.Do("GET", "/"+link[1], nil, "If-None-Match", "W/"+asset.Header.Get("ETag")).Is(t, 304)
	}
	// Chromium, in which the pages are tested, needs neither this nor its scheme. WebKit needs both.
	if own := server.Do("GET", "/_app/hash-worker.js", nil).Header.Get("Content-Security-Policy"); strings.Count(own, "http://*:*/_app/sha256.js") != 2 {
		t.Errorf("the worker may not load its import: %s", own)
	}
	server.Do("GET", "/_app/absent.js", nil).Is(t, 404)
}

func TestNoHomepageMeansNoPagesAndNoGuests(t *testing.T) {
	server := launch.Start(t, t.TempDir(), "FEATURE_HOMEPAGE_ENABLED=false", "PUBLIC_URL=https://media.example.com/",
		"MAX_FILE_AGE_DAYS=0.5", "MAX_TOTAL_SIZE=8", "MAX_USER_SIZE_MB=2", "MAX_CHUNK_SIZE_MB=1", "FEATURE_LIST_ENABLED=false")
	server.Do("HEAD", "/", nil).Is(t, 200)
	server.Do("GET", "/", nil).Is(t, 404)
	server.Do("GET", "/_app/app.js", nil).Is(t, 404)
	server.Do("POST", "/_guest", nil, "Authorization", "Guest "+testkit.Hex(nil)).Is(t, 404)

	var got, want map[string]any
	testkit.Must(t, json.Unmarshal(server.Do("GET", "/_info", nil).Is(t, 200).Body, &got))
	testkit.Must(t, json.Unmarshal([]byte(`{"url": "https://media.example.com", "upload": "public", "hints": "off", "guests": false,
		"list": false, "ownership": true, "has_admins": false, "local_cache": false, "share": "off", "share_guests": false,
		"limits": {"upload_bytes": 8388608, "user_bytes": 2097152, "chunk_bytes": 1048576, "total_bytes": 8388608, "age_seconds": 43200, "share_seconds": 43200}}`), &want))
	if want["time"], want["version"] = got["time"], got["version"]; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
