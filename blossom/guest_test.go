package blossom

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func (r *rig) guest(secret, query string) (page guestResponse) {
	answer := r.do("POST", "/_guest"+query, nil, "Authorization", "Guest "+secret).is(200).header("Cache-Control", "no-store")
	testkit.Must(r.t, json.Unmarshal(answer.body, &page))
	return page
}

func TestGuestOwnsWhatItUploads(t *testing.T) {
	var log bytes.Buffer
	logger := zerolog.New(zerolog.SyncWriter(&log))
	r := start(t, setup{server: Options{Guests: true, Log: logger, AccessLog: &logger}})
	mine, theirs, blob := strings.Repeat("01", 32), strings.Repeat("02", 32), "&x="+hexOf(photo)

	upload := r.guest(mine, "?t=upload"+blob)
	r.do("PUT", "/upload", []byte("another blob"), "Authorization", upload.Authorization).refused(401, "x tag")
	r.do("PUT", "/upload", photo, "Authorization", upload.Authorization).is(201)
	if list := r.do("GET", "/list/"+r.guest(mine, "").Pubkey, nil).descriptors(); len(list) != 1 {
		t.Errorf("the guest's list is %v", list)
	}
	r.do("DELETE", "/"+hexOf(photo), nil, "Authorization", upload.Authorization).refused(401, "t tag")
	r.do("DELETE", "/"+hexOf(photo), nil, "Authorization", r.guest(theirs, "?t=delete"+blob).Authorization).is(403)
	r.do("DELETE", "/"+hexOf(photo), nil, "Authorization", r.guest(mine, "?t=delete"+blob).Authorization).is(204)

	elsewhere := start(t, setup{server: Options{PublicURL: testkit.URL(t, "https://elsewhere.example")}})
	elsewhere.do("PUT", "/upload", photo, "Authorization", upload.Authorization).refused(401, "server tag")
	r.clock.Advance(5 * time.Minute)
	r.do("PUT", "/upload", photo, "Authorization", upload.Authorization).refused(401, "expired")
	if r.stop(); strings.Contains(log.String(), mine) {
		t.Errorf("the log has the secret:\n%s", &log)
	}
}

func TestGuestOfAServerAtAnIPv6Address(t *testing.T) {
	for _, public := range []string{"http://[::1]:3000", "https://[2001:db8::a]"} {
		r := start(t, setup{server: Options{Guests: true, PublicURL: testkit.URL(t, public)}})
		r.do("PUT", "/upload", photo, "Authorization", r.guest(strings.Repeat("01", 32), "?t=upload&x="+hexOf(photo)).Authorization).is(201)
	}
}

// Browsers keep only the secret, so another key would take their files from them.
func TestGuestKeyStaysTheSame(t *testing.T) {
	const want = "58ab94a9ee39f8cc5fa725e5a3790e375fe1432d45bc3f56940a5adac3689c9c"
	if got := start(t, setup{server: Options{Guests: true}}).guest(strings.Repeat("01", 32), ""); got != (guestResponse{Pubkey: want}) {
		t.Errorf("got %+v", got)
	}
}

func TestGuestsAreOnlyForPublicServers(t *testing.T) {
	for _, options := range []Options{{Upload: Public}, {Guests: true, Upload: Off}, {Guests: true, Upload: Allowlist}, {Guests: true, Upload: WebOfTrust}, {Guests: true, Upload: Open}} {
		start(t, setup{server: options}).do("POST", "/_guest", nil, "Authorization", "Guest "+strings.Repeat("01", 32)).refused(404, "no guests")
	}
}

func TestGuestGetsNoOtherToken(t *testing.T) {
	r, secret := start(t, setup{server: Options{Guests: true}}), "Guest "+strings.Repeat("01", 32)
	for _, header := range []string{"", "Guest", "Guest 0102", "Guest " + alice.Nsec(), "Nostr " + strings.Repeat("01", 32)} {
		r.do("POST", "/_guest", nil, "Authorization", header).refused(400, "64 hex digits")
	}
	r.do("POST", "/_guest?t=media&x="+hexOf(photo), nil, "Authorization", secret).refused(400, "upload or delete")
	r.do("POST", "/_guest?x="+hexOf(photo), nil, "Authorization", secret).refused(400, "upload or delete")
	r.do("POST", "/_guest?t=delete", nil, "Authorization", secret).refused(400, "SHA-256")
}
