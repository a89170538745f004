package blossom

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream"
)

var mirroring = Options{Mirror: Public}

func mirrorBody(from string) []byte { return fmt.Appendf(nil, `{"url":%q}`, from) }

func (r *rig) mirror(key testkit.Key, data []byte, from string, headers ...string) reply {
	r.t.Helper()
	return r.do("PUT", "/mirror", mirrorBody(from), append([]string{"Authorization", r.token(key, "upload", data)}, headers...)...)
}

func (r *rig) owns(key testkit.Key) int {
	r.t.Helper()
	return len(r.do("GET", "/list/"+key.Hex(), nil).descriptors())
}

func TestMirrorStoresAnUpload(t *testing.T) {
	server := origin.Start(t, origin.Serve(photo))
	r := start(t, setup{server: mirroring})
	expires := r.clock.Now().Add(time.Hour).Unix()
	got := r.mirror(alice, photo, server.URL+"/any/name?sig=1", "X-Expiration", strconv.FormatInt(expires, 10), "Cookie", "a=b").is(201)
	if d := got.descriptor(); d.URL != testURL+"/"+hexOf(photo)+".jpg" || d.Expiration != expires || !strings.Contains(string(got.body), `["dim","96x64"]`) {
		t.Errorf("got %s", got.body)
	}
	if asked := server.Requests()[0]; asked.URL.RawQuery != "sig=1" || asked.Header.Get("Authorization")+asked.Header.Get("Cookie") != "" {
		t.Errorf("the source was asked for %s with %v", asked.URL, asked.Header)
	}
	r.get(photo).is(200).carries(photo)

	r.mirror(bob, photo, server.URL+"/"+hexOf(photo)).is(200)
	r.mirror(admin, photo, testURL+"/"+hexOf(photo), "X-SHA-256", hexOf(photo), "X-Content-Length", "0").is(200)
	if server.WasAsked(t, "GET"); r.owns(alice)+r.owns(bob)+r.owns(admin) != 3 {
		t.Error("a claim is missing")
	}
}

func TestMirrorOfOurOwnURLAsksTheUpstreams(t *testing.T) {
	r := start(t, setup{server: mirroring, upstream: origin.Hold(photo), fetch: noPrivateNets})
	r.mirror(alice, photo, r.url+"/"+hexOf(photo)).is(201)
	r.mirror(alice, video, r.url+"/"+hexOf(video)).is(502)
}

func TestMirrorBodiesAndTokensAsClientsWriteThem(t *testing.T) {
	server := origin.Start(t, origin.Serve(photo))
	r := start(t, setup{server: mirroring})
	several := alice.Token(r.clock.Now(), "upload", hexOf(video), hexOf(photo))
	for _, body := range []string{`{"URL":"AT/x"}`, "\ufeff" + `{"url":" AT/` + hexOf(large) + `.jpg ","other":1}` + "\r\n"} {
		r.do("PUT", "/mirror", []byte(strings.ReplaceAll(body, "AT", server.URL)), "Authorization", several, "Expect", "100-continue").is(201)
		r.delete(alice, photo).is(204)
	}
}

func TestMirrorRefusals(t *testing.T) {
	server := origin.Start(t, origin.Hold(photo, large))
	at := func(data []byte) string { return server.URL + "/" + hexOf(data) }
	r := start(t, setup{server: mirroring, fetch: upstream.Options{MaxBytes: 1 << 20}})
	for _, body := range []string{"", "[]", `{"url":7}`, `{"url":"/x"}`, `{"url":"file:///etc/passwd"}`, `{"url":"http://me:pw@` + server.Host() + `/x"}`} {
		r.do("PUT", "/mirror", []byte(body), "Authorization", r.token(alice, "upload", photo)).refused(400, "url")
	}
	r.mirror(alice, photo, at(photo)+strings.Repeat(" ", maxMirrorBody)).refused(413, "16 KiB")
	r.do("PUT", "/mirror", mirrorBody(at(photo))).is(401)
	r.do("PUT", "/mirror", mirrorBody(at(photo)), "Authorization", r.token(alice, "delete", photo)).is(401)
	r.mirror(alice, video, at(photo), "X-SHA-256", hexOf(photo)).is(401)
	r.do("GET", "/mirror", nil).is(405)
	start(t, setup{server: mirroring, fetch: noPrivateNets}).mirror(alice, photo, at(photo)).refused(403, "not public")
	start(t, setup{server: mirroring, store: cache.Options{MinFreeBytes: 1 << 62}}).mirror(alice, photo, at(photo)).is(507)
	server.WasAsked(t)

	r.mirror(alice, video, at(photo)).refused(409, hexOf(photo))
	r.mirror(alice, photo, origin.Start(t, origin.Lie(photo)).URL).is(409)
	r.mirror(alice, large, at(large)).refused(413, "1 MB")
	start(t, setup{server: Options{Mirror: Public, MaxUploadBytes: 1024}}).mirror(alice, photo, at(photo)).refused(413, "1 KB")
	r.mirror(alice, video, at(video)).refused(502, "does not have")
	r.mirror(alice, video, origin.Start(t, origin.Status(http.StatusForbidden)).URL).refused(502, "403")
	r.holdsFiles(0)
}

func TestMirrorClaimsOnlyWhatTheTokenNames(t *testing.T) {
	r := start(t, setup{server: mirroring})
	r.upload(alice, photo).is(201)
	server := origin.Start(t, origin.Serve(photo))
	r.mirror(bob, video, r.url+"/"+hexOf(photo)).refused(401, "no x tag")
	r.mirror(bob, video, server.URL+"/"+hexOf(photo)).is(409)
	r.do("PUT", "/mirror", mirrorBody(server.URL), "Authorization", bob.Token(r.clock.Now(), "upload", "junk")).refused(401, "no x tag")
	if server.WasAsked(t, "GET"); r.owns(bob) != 0 {
		t.Error("a claim was made")
	}
}

func TestCachedCopyOverTheUploadLimitCannotBeClaimed(t *testing.T) {
	r := start(t, setup{server: Options{Mirror: Public, MaxUploadBytes: 1024}, upstream: origin.Hold(photo)})
	r.get(photo).is(200)
	r.mirror(alice, photo, testURL+"/"+hexOf(photo)).refused(413, "1 KB")
}

func TestMirrorHasItsOwnMode(t *testing.T) {
	from := origin.Start(t, origin.Serve(photo)).URL
	start(t, setup{}).mirror(alice, photo, from).refused(404, "use PUT /upload")
	start(t, setup{server: Options{Upload: Off}}).mirror(alice, photo, from).refused(403, "turned off")
	start(t, setup{server: Options{Mirror: Open}}).do("PUT", "/mirror", mirrorBody(from)).is(201)
	r := start(t, setup{server: Options{Upload: Off, Mirror: Allowlist, Allowed: []cache.Owner{alice.Bytes()}}})
	r.mirror(bob, photo, from).refused(403, "allow list")
	r.mirror(alice, photo, from).is(201)
}
