package e2e

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const (
	operator = testkit.Key("operator")
	bob      = testkit.Key("bob")
	stranger = testkit.Key("stranger")
)

func expect(t *testing.T, method, url, token string, body []byte, want int, mentions ...string) {
	t.Helper()
	status, answer := send(t, method, url, token, bytes.NewReader(body))
	if status != want {
		t.Fatalf("%s %s got %d, want %d: %.400s", method, url, status, want, answer)
	}
	mustMention(t, string(answer), mentions...)
}

func mustMention(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in %s", part, text)
		}
	}
}

func awaitPage(t *testing.T, url, part string) {
	t.Helper()
	testkit.Eventually(t, url+" has "+part, func() bool {
		_, page := send(t, "GET", url, "", nil)
		return bytes.Contains(page, []byte(part))
	})
}

func uploadAs(t *testing.T, server *launch.Server, key testkit.Key, data []byte, want int) {
	t.Helper()
	expect(t, "PUT", server.URL+"/upload", key.Token(time.Now(), "upload", testkit.Hex(data)), data, want)
}

func TestFriendsUploadRightAfterAKillWithTheRelayDown(t *testing.T) {
	now, dir, own := time.Now(), t.TempDir(), origin.Start(t, origin.Hold(photo, video))
	source := relay.Start(t, nil, relay.Follows(operator, now, alice), relay.Follows(alice, now, bob), relay.Servers(bob, now, own.URL))
	settings := []string{
		"ALLOWED_NPUBS=" + operator.Npub(), "FEATURE_UPLOAD_ENABLED=wot", "NOSTR_RELAYS=" + source.URL, "WOT_REFRESH_MINUTES=0.01",
		"FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED=wot", "UPSTREAM_ALLOW_NETS=127.0.0.1",
	}
	server := launch.Start(t, dir, settings...)
	awaitPage(t, server.URL+"/_stats", `"complete":true`)
	expect(t, "GET", server.URL+"/"+testkit.Hex(photo)+"?as="+bob.Npub(), "", nil, 200)
	expect(t, "GET", server.URL+"/_stats", "", nil, 200, `"trusted":3`, `"age_seconds":`, `"server_lists":1`, `"total_files":1`, source.URL+`","state":"ok"`)
	before := source.Connections()
	testkit.Eventually(t, "two more refreshes have begun, so that all is on disk", func() bool { return source.Connections() >= before+2 })
	server.Kill()

	source.SetDown(true)
	server = launch.Start(t, dir, settings...)
	uploadAs(t, server, bob, []byte("bob's"), 201)
	uploadAs(t, server, alice, []byte("alice's"), 201)
	uploadAs(t, server, stranger, []byte("a stranger's"), 403)
	expect(t, "GET", server.URL+"/"+testkit.Hex(video)+"?as="+bob.Npub(), "", nil, 200)
	awaitPage(t, server.URL+"/_stats", `"state":"failing"`)

	source.Add(relay.Follows(alice, now.Add(time.Second)))
	source.SetDown(false)
	awaitPage(t, server.URL+"/_trust/"+bob.Npub(), `"may_upload":false`)
	server.Kill()
	log, _ := server.Wait()
	mustMention(t, log, `"trusted":3`, `"age":`, `"relay":"`+source.URL+`","state":"failing"`, `"relay":"`+source.URL+`","state":"ok"`)
}

func TestRelaysAreDialledOnlyWhenNeeded(t *testing.T) {
	source := relay.Start(t, nil)
	for _, hints := range []string{"off", "public"} {
		server := launch.Start(t, t.TempDir(), "NOSTR_RELAYS="+source.URL, "ALLOWED_NPUBS="+alice.Npub(), "FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED="+hints)
		upload(t, server, photo)
		expect(t, "GET", server.URL+"/"+testkit.Hex(photo)+"?as="+bob.Hex(), "", nil, 200)
		expect(t, "GET", server.URL+"/_stats", "", nil, 200, `"trust":null`)
	}
	if source.Connections() > 0 {
		t.Error("the relay was dialled")
	}
}

func TestTakedownsReportsBansAndQuotasSurviveAKill(t *testing.T) {
	dir, settings := t.TempDir(), []string{"ADMIN_NPUBS=" + operator.Npub(), "FEATURE_REPORT_ENABLED=public", "MAX_USER_SIZE_MB=1"}
	server, large := launch.Start(t, dir, settings...), testkit.Bytes("large", 1<<20-len(photo))
	admin := func(method, path string, mentions ...string) {
		t.Helper()
		url := server.URL + "/_admin/" + path
		expect(t, method, url, operator.RequestToken(time.Now(), method, url), nil, 200, mentions...)
	}
	upload(t, server, photo)
	upload(t, server, large)
	expect(t, "PUT", server.URL+"/report", "", []byte(operator.Report(time.Now(), "", testkit.Hex(photo)).String()), 200)
	expect(t, "PUT", server.URL+"/report", "", []byte(bob.Report(time.Now(), "dull", testkit.Hex(large)).String()), 200)
	admin("PUT", "bans/"+stranger.Npub())
	server.Kill()

	server = launch.Start(t, dir, settings...)
	if serves(t, server, photo) || !serves(t, server, large) {
		t.Error("the wrong blob is served")
	}
	uploadAs(t, server, bob, photo, 403)
	uploadAs(t, server, stranger, video, 403)
	admin("GET", "reports", `"dull"`)
	admin("DELETE", "blocks/"+testkit.Hex(photo), `"restored":true`)
	if uploadAs(t, server, alice, []byte("1"), 413); !serves(t, server, photo) {
		t.Error("the blob is not back")
	}
}
