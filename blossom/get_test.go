package blossom

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestGetAndHeadByAnyName(t *testing.T) {
	r := start(t, setup{})
	r.upload(alice, video).is(201)
	hash := hexOf(video)
	for _, path := range []string{hash, hash + ".mp4", hash + ".PNG", hash + ".tar.gz", strings.ToUpper(hash), "/" + hash, hash + "/", hash + "?x=%zz"} {
		for method, body := range map[string][]byte{"GET": video, "HEAD": nil} {
			r.do(method, "/"+path, nil, "Authorization", "Nostr rubbish").is(200).carries(body).
				header("Content-Type", "video/mp4").
				header("Content-Length", strconv.Itoa(len(video))).
				header("Accept-Ranges", "bytes").
				header("ETag", `"`+hash+`"`).
				header("Cache-Control", "public, max-age=31536000, immutable").
				header("Sunset", "")
		}
	}
	for _, path := range []string{hexOf(photo), hash[:63], hash + "0", hash + "_1.mp4", hash + "/x", ".drupe/index.db", "../" + hash[:1], "%00"} {
		r.do("GET", "/"+path, nil).is(404)
		r.do("HEAD", "/"+path, nil).is(404)
	}
}

func TestRanges(t *testing.T) {
	r := start(t, setup{})
	data := testkit.Bytes("ranged", 100_000)
	r.upload(alice, data).is(201)
	for header, want := range map[string][2]int{
		"bytes=0-0": {0, 0}, "bytes=10-19": {10, 19}, "bytes=0-": {0, 99_999}, "bytes=50000-": {50_000, 99_999},
		"bytes=-5": {99_995, 99_999}, "bytes=-200000": {0, 99_999}, "BYTES= 1-2,": {1, 2},
		"bytes=20000-70000": {20_000, 70_000}, "bytes=99999-99999999999999999999999": {99_999, 99_999},
	} {
		r.get(data, "Range", header).is(206).carries(data[want[0]:want[1]+1]).
			header("Content-Range", fmt.Sprintf("bytes %d-%d/100000", want[0], want[1]))
	}
	for _, header := range []string{"bytes=0-1,5-6", "pages=1-2", "rubbish"} {
		r.get(data, "Range", header).is(200).carries(data)
	}
	for _, header := range []string{"bytes=100000-", "bytes=-0", "bytes=5-4", "bytes=", "bytes=-", "bytes=a-b", "bytes=--1", "bytes=+1-2", "bytes=7"} {
		r.get(data, "Range", header).is(416).header("Content-Range", "bytes */100000").header("ETag", "")
	}
	r.upload(alice, nil).is(201)
	r.get(nil, "Range", "bytes=0-").is(416)
	r.get(nil, "Range", "bytes=-1").is(200)
}

func TestConditionalRequests(t *testing.T) {
	r := start(t, setup{})
	r.upload(alice, photo).is(201)
	etag := `"` + hexOf(photo) + `"`
	for _, header := range []string{etag, "W/" + etag, `"other", ` + etag, "*"} {
		r.get(photo, "If-None-Match", header, "Range", "bytes=0-1").is(304).carries(nil).header("ETag", etag)
	}
	r.get(photo, "If-None-Match", `"other"`).is(200)
	r.get(video, "If-None-Match", "*").is(404)
	r.get(photo, "Range", "bytes=0-1", "If-Range", etag).is(206)
	for _, header := range []string{"W/" + etag, `"other"`, "Wed, 21 Oct 2015 07:28:00 GMT"} {
		r.get(photo, "Range", "bytes=0-1", "If-Range", header).is(200).carries(photo)
	}
}

func TestSunsetAndMaxAge(t *testing.T) {
	r := start(t, setup{store: cache.Options{MaxAge: 48 * time.Hour}})
	begin := r.clock.Now()
	date := func(after time.Duration) string { return begin.Add(after).UTC().Format(http.TimeFormat) }

	r.upload(alice, video).is(201)
	expiry := begin.Add(time.Hour).Unix()
	if got := r.upload(alice, photo, "X-Expiration", fmt.Sprint(expiry)).descriptor(); got.Expiration != expiry {
		t.Errorf("got %+v", got)
	}
	r.clock.Advance(10 * time.Minute)
	r.get(photo).header("Sunset", date(time.Hour)).header("Cache-Control", "public, max-age=3000, immutable")
	r.get(video).header("Sunset", date(48*time.Hour)).header("Cache-Control", "public, max-age=172200, immutable")
	r.clock.Advance(50 * time.Minute)
	r.get(photo).is(404)
	r.delete(alice, photo).is(404)
	r.get(video).is(200)
}

func TestOnlyPlainMediaEscapesTheSandbox(t *testing.T) {
	r := start(t, setup{})
	for i, c := range []struct{ declared, body, stored, policy string }{
		{"text/html", "<script>alert(1)</script>", "text/html", "sandbox"},
		{"", "<html><script>alert(1)</script>", "text/html; charset=utf-8", "sandbox"},
		{"", `<svg xmlns="http://www.w3.org/2000/svg" onload="alert(1)"/>`, "image/svg+xml", "sandbox"},
		{"application/xhtml+xml", "<html/>", "application/xhtml+xml", "sandbox"},
		{"image/png, text/html", "<html>", "text/html; charset=utf-8", "sandbox"},
		{"image/png", "<html>", "image/png", ""},
		{"application/pdf", "%PDF-1.4", "application/pdf", ""},
		{"text/html", string(video), "video/mp4", ""},
	} {
		data := fmt.Append([]byte(c.body), i)
		r.upload(alice, data, "Content-Type", c.declared).is(201)
		for _, headers := range [][]string{nil, {"Range", "bytes=0-"}} {
			r.do("GET", "/"+hexOf(data)+".html", nil, headers...).header("Content-Type", c.stored).header("Content-Security-Policy", c.policy)
		}
	}
}

func TestBlobTooLongForAnIntGoesInChunks(t *testing.T) {
	r := start(t, setup{adjust: func(s *Server) { s.maxSizedBody = 1 << 20 }})
	r.upload(alice, large).is(201)
	if got := r.get(large, "Range", "bytes=7-").is(206).carries(large[7:]); got.ContentLength != -1 {
		t.Errorf("the length is given as %d", got.ContentLength)
	}
}
