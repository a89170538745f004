package blossom

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// patch sends part as data's bytes from an offset. Later headers replace the usual ones.
func (r *rig) patch(key testkit.Key, data []byte, offset int, part []byte, headers ...string) reply {
	r.t.Helper()
	return r.do("PATCH", "/upload", part, slices.Concat([]string{
		"Authorization", r.token(key, "upload", data), "Content-Type", "application/octet-stream",
		"X-SHA-256", hexOf(data), "Upload-Length", fmt.Sprint(len(data)), "Upload-Offset", fmt.Sprint(offset),
	}, headers)...)
}

func (r *rig) holdsRanges(key testkit.Key, data []byte, want string) {
	r.t.Helper()
	r.do("HEAD", "/upload", nil, "Authorization", r.token(key, "upload", data)).is(200).header("Upload-Ranges", want)
}

func TestChunkedUploadAsNostubeSendsIt(t *testing.T) {
	r := start(t, setup{server: Options{MaxChunkBytes: 1000}})
	r.do("HEAD", "/"+hexOf(photo), nil).is(404)
	options := r.do("OPTIONS", "/upload", nil).is(204).header("Allow", "HEAD, PUT, PATCH, OPTIONS").header("Max-Chunk-Size", "1000")
	if exposed := options.Header.Get("Access-Control-Expose-Headers"); !strings.Contains(exposed, "Allow") || !strings.Contains(exposed, "Upload-Ranges") {
		t.Errorf("only %s are exposed", exposed)
	}
	send := func(offset int) reply {
		return r.patch(alice, photo, offset, photo[offset:min(offset+1000, len(photo))], "Upload-Type", "image/jpeg")
	}
	send(1000).is(204).header("Upload-Ranges", "1000-1999")
	r.holdsRanges(alice, photo, "1000-1999")
	r.holdsRanges(bob, photo, "")
	r.get(photo).is(404)
	send(0).is(204).header("Upload-Ranges", "0-1999")
	done := send(2000).is(200).descriptor()
	r.clock.Advance(time.Minute)
	if again := send(2000).is(200).descriptor(); !reflect.DeepEqual(again, done) || done.Type != "image/jpeg" || done.NIP94[4][1] != "96x64" {
		t.Errorf("got %+v, and then %+v", done, again)
	}
	r.get(photo).is(200).carries(photo)
	r.holdsRanges(alice, photo, "")
	r.delete(alice, photo).is(204)
	r.patch(alice, nil, 0, nil).is(200)
}

func TestChunksAreRefusedWithTheirCause(t *testing.T) {
	r := start(t, setup{server: Options{MaxChunkBytes: 1000, MaxUploadBytes: 5000, MaxUserBytes: 4000}})
	part := photo[:100]
	r.patch(alice, photo, 0, part).is(204)
	for _, c := range []struct {
		header, value string
		status        int
		mentions      string
	}{
		{"Authorization", "", 401, "Authorization"},
		{"Authorization", r.token(alice, "upload", part), 401, "no x tag"},
		{"X-SHA-256", "", 400, "X-SHA-256"},
		{"Upload-Length", "", 400, "Upload-Length"},
		{"Upload-Length", "2000", 400, "earlier chunks"},
		{"Upload-Length", "4001", 413, "quota"},
		{"Upload-Length", "99999999999999999999", 413, "limit"},
		{"Upload-Offset", "-1", 400, "Upload-Offset"},
		{"Upload-Offset", fmt.Sprint(len(photo) - 99), 400, "ends past"},
		{"Upload-Offset", "99999999999999999999", 400, "ends past"},
		{"X-Expiration", "1", 400, "past"},
	} {
		r.patch(alice, photo, 100, part, c.header, c.value).refused(c.status, c.mentions)
	}
	r.patch(alice, photo, 100, photo[100:1101]).refused(413, "chunk")

	begin := func(framing string) *wire {
		return r.dial().send("PATCH /upload HTTP/1.1\r\nHost: x\r\nAuthorization: %s\r\nX-SHA-256: %s\r\nUpload-Length: %d\r\nUpload-Offset: 100\r\n%s\r\n",
			r.token(alice, "upload", photo), hexOf(photo), len(photo), framing)
	}
	begin("Content-Length: 1001\r\nExpect: 100-continue\r\n").reply().is(413)
	begin("Transfer-Encoding: chunked\r\n").send("3e9\r\n%s\r\n0\r\n\r\n", photo[:1001]).reply().is(413)
	if !*overHTTP2 { // the proxy to HTTP/2 does not pass on these faults of framing
		begin("").reply().is(411)
		cut := begin("Content-Length: 200\r\n").send("%s", part)
		must(t, cut.CloseWrite())
		cut.reply().refused(400, "cut short")
	}
	r.holdsRanges(alice, photo, "0-99")

	r.patch(alice, photo, 100, photo[100:1100]).is(204)
	r.patch(alice, photo, 1100, photo[1100:2100]).is(204)
	r.patch(alice, photo, 2100, photo[:len(photo)-2100]).refused(409, "hash to")
	r.holdsRanges(alice, photo, "")
	r.holdsFiles(0)
}

func TestUnsignedChunksBelongToTheirAddress(t *testing.T) {
	r := start(t, setup{server: Options{Upload: Open, TrustedProxies: loopback}})
	from := func(address string) []string { return []string{"Authorization", "", "X-Forwarded-For", address} }
	r.patch(alice, photo, 0, make([]byte, 100), from("198.51.100.7")...).is(204)
	r.patch(alice, photo, 0, photo[:100], from("2001:db8::1")...).is(204)
	r.do("HEAD", "/upload", nil, append(from("2001:db8::2"), "X-SHA-256", hexOf(photo))...).is(200).header("Upload-Ranges", "0-99")
	r.patch(alice, photo, 100, photo[100:], from("2001:db8::2")...).is(200)
}

func TestFreshKeysFromOneAddressCountTowardItsBound(t *testing.T) {
	r := start(t, setup{server: Options{TrustedProxies: loopback, Allowed: []cache.Owner{admin.Bytes()}}, store: cache.Options{MaxUnfinishedBytes: 200}})
	from := []string{"X-Forwarded-For", "198.51.100.7"}
	r.patch(alice, photo, 0, photo[:100], from...).is(204)
	r.patch(bob, photo, 0, photo[:100], from...).refused(429, "unfinished").header("Retry-After", "10")
	r.patch(bob, photo, 0, photo[:100]).is(204)
	r.patch("carol", photo, 0, photo[:100]).refused(507, "unfinished")
	r.patch(admin, photo, 0, photo[:100], from...).is(204)
}
