package blossom

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestUploadAnswersWithADescriptor(t *testing.T) {
	r := start(t, setup{})
	url, size := testURL+"/"+hexOf(photo)+".jpg", len(photo)
	want := descriptor{
		URL: url, SHA256: hexOf(photo), Size: int64(size), Type: "image/jpeg", Uploaded: r.clock.Now().Unix(),
		NIP94: [][2]string{{"url", url}, {"m", "image/jpeg"}, {"x", hexOf(photo)}, {"size", strconv.Itoa(size)}, {"dim", "96x64"}},
	}
	if got := r.upload(alice, photo).is(201).descriptor(); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	r.clock.Advance(time.Minute)
	want.Uploaded += 60
	if got := r.upload(bob, photo).is(200).descriptor(); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	r.holdsFiles(1)
}

func TestUploadBodies(t *testing.T) {
	r := start(t, setup{})
	if got := r.upload(alice, nil).is(201).descriptor(); got.Size != 0 || !strings.HasSuffix(got.URL, ".bin") {
		t.Errorf("the empty blob is %+v", got)
	}
	r.get(nil).is(200).header("Content-Length", "0")

	for _, size := range []int{1, 2, 8193, 5 << 20} {
		data := testkit.Bytes("sized", size)
		r.upload(alice, data).is(201)
		withoutLength := io.MultiReader(bytes.NewReader(data))
		r.finish(r.open("PUT", "/upload", withoutLength, "Authorization", r.token(alice, "upload", data))).is(200)
		r.get(data).is(200).carries(data)
	}

	form := []byte("--b\r\nContent-Disposition: form-data; name=\"f\"\r\n\r\nx\r\n--b--\r\n")
	r.upload(alice, form, "Content-Type", "multipart/form-data; boundary=b", "Content-Encoding", "gzip").is(201)
	r.get(form).carries(form).header("Content-Encoding", "")
}

func TestBodyWithNoFramingIsNotTakenForAnEmptyBlob(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{server: Options{Upload: Open}})
	r.dial().send("PUT /upload HTTP/1.0\r\n\r\nhello").reply().refused(411, "Content-Length")
	r.dial().beginUpload(photo, "").reply().is(411)
	r.holdsFiles(0)
	r.dial().beginUpload(nil, "").reply().is(201)
	r.do("PUT", "/upload", nil).is(200)
}

func TestUploadReachesTheDiskAsItArrives(t *testing.T) {
	r := start(t, setup{})
	const first = 2 << 20
	w := r.dial().beginUpload(large, lengthLine(large)).send("%s", large[:first])
	testkit.Eventually(t, "the first part is in a temp file", func() bool {
		return slices.Equal(slices.Collect(maps.Values(testkit.Files(t, r.dir))), []int64{first})
	})
	w.send("%s", large[first:]).reply().is(201)
}

func TestHeadGivesTheStatusOfPut(t *testing.T) {
	for name, c := range map[string]struct {
		setup    setup
		key      testkit.Key
		headers  []string
		status   int
		mentions string
	}{
		"public":             {key: bob, status: 200},
		"unsigned":           {status: 401, mentions: "Authorization"},
		"off":                {setup: setup{server: Options{Upload: Off}}, key: alice, status: 403, mentions: "turned off"},
		"off, unsigned":      {setup: setup{server: Options{Upload: Off}}, status: 403, mentions: "turned off"},
		"unknown mode":       {setup: setup{server: Options{Upload: "everyone"}}, key: alice, status: 403},
		"listed":             {setup: onlyAlice(), key: alice, status: 200},
		"not listed":         {setup: onlyAlice(), key: bob, status: 403, mentions: "allow list"},
		"open":               {setup: setup{server: Options{Upload: Open}}, status: 200},
		"open, bad token":    {setup: setup{server: Options{Upload: Open}}, headers: []string{"Authorization", "Nostr !"}, status: 401},
		"at the limit":       {setup: setup{server: Options{MaxUploadBytes: int64(len(photo))}}, key: alice, status: 200},
		"over the limit":     {setup: setup{server: Options{MaxUploadBytes: 1024}}, key: alice, status: 413, mentions: "1 KB"},
		"never fits":         {setup: setup{store: cache.Options{MaxBytes: 1024}}, key: alice, status: 413, mentions: "whole store"},
		"disk low":           {setup: setup{store: cache.Options{MinFreeBytes: math.MaxInt64}}, key: alice, status: 507, mentions: "disk"},
		"upper-case hash":    {key: alice, headers: []string{"X-SHA-256", strings.ToUpper(hexOf(photo))}, status: 200},
		"malformed hash":     {key: alice, headers: []string{"X-SHA-256", "abc"}, status: 400, mentions: "X-SHA-256"},
		"hash not in token":  {key: alice, headers: []string{"X-SHA-256", hexOf(video)}, status: 401, mentions: "x tag"},
		"past expiry":        {key: alice, headers: []string{"X-Expiration", "1000"}, status: 400, mentions: "past"},
		"malformed expiry":   {key: alice, headers: []string{"X-Expiration", "tomorrow"}, status: 400, mentions: "Unix seconds"},
		"expiry in millisec": {key: alice, headers: []string{"X-Expiration", "4102444800000"}, status: 400, mentions: "Unix seconds"},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, c.setup)
			headers := append([]string{"X-Content-Length", strconv.Itoa(len(photo))}, c.headers...)
			if c.key != "" {
				headers = append(headers, "Authorization", r.token(c.key, "upload", photo))
			}
			r.do("HEAD", "/upload", nil, headers...).refused(c.status, c.mentions).header("Cache-Control", "no-store")
			put := r.do("PUT", "/upload", photo, headers...)
			if c.status == 200 {
				put.is(201)
				return
			}
			put.refused(c.status, c.mentions)
			r.holdsFiles(0)
		})
	}
	r := start(t, setup{})
	r.do("HEAD", "/upload", nil, "X-Content-Length", "-1").refused(400, "X-Content-Length")
}

func onlyAlice() setup {
	return setup{server: Options{Upload: Allowlist, Allowed: []cache.Owner{alice.Bytes()}}}
}

func TestWrongBytesStoreAndEvictNothing(t *testing.T) {
	r := start(t, setup{store: cache.Options{MaxFiles: 1}})
	held := []byte("held")
	r.upload(alice, held).is(201)
	forPhoto := r.token(alice, "upload", photo)
	r.do("PUT", "/upload", video, "Authorization", forPhoto).refused(401, hexOf(video))
	r.do("PUT", "/upload", video, "Authorization", forPhoto, "X-SHA-256", hexOf(photo)).refused(409, hexOf(video))
	r.get(held).is(200)
	r.holdsFiles(1)
}

func TestCutOffBodyIsNeverStored(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{server: Options{Upload: Open}})
	for _, request := range []string{
		"Content-Length: 100\r\n\r\n",
		"Content-Length: 100\r\n\r\nhalf",
		"Content-Length: 100000\r\n\r\n" + strings.Repeat("x", 50000),
		"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
		"Transfer-Encoding: chunked\r\n\r\n9\r\nhalf",
		"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
	} {
		w := r.dial().send("PUT /upload HTTP/1.1\r\nHost: x\r\n%s", request)
		must(t, w.CloseWrite())
		w.reply().refused(400, "cut short")
		r.holdsFiles(0)
	}
}

func TestRefusalReachesAClientThatSendsEverythingFirst(t *testing.T) {
	onlyOnce(t)
	data := testkit.Bytes("several MB", 24<<20)
	chunked := fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(data), data)
	r := start(t, setup{server: Options{MaxUploadBytes: 1 << 20}})

	r.dial().send("PUT /upload HTTP/1.1\r\nHost: x\r\nContent-Length: 100000\r\n\r\n%s", data[:100000]).reply().refused(401, "Authorization")
	r.dial().beginUpload(data, lengthLine(data)).send("%s", data).reply().refused(413, "1 MB")
	r.dial().beginUpload(data, "Transfer-Encoding: chunked\r\n").send("%s", chunked).reply().refused(413, "1 MB")
	r.dial().beginUpload(data, lengthLine(data)+"Expect: 100-continue\r\n").send("%s", data).reply().refused(413, "1 MB")
	r.dial().beginUpload(data, lengthLine(data)+"X-Big: "+strings.Repeat("x", 70000)+"\r\n").send("%s", data).reply().refused(431, "64 KiB")
	r.holdsFiles(0)
}

func TestRefusedBodyIsNotTakenForARequest(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{})
	smuggled := []byte("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
	w := r.dial().send("PUT /upload HTTP/1.1\r\nHost: x\r\n%s\r\n%s", lengthLine(smuggled), smuggled)
	w.reply().is(401)
	if rest, err := io.ReadAll(w.reader); len(rest) > 0 || err != nil {
		t.Errorf("then came %q, %v", rest, err)
	}
}

func TestExpectContinueIsAnsweredByThePolicy(t *testing.T) {
	r := start(t, setup{})
	r.dial().send("PUT /upload HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 9999999\r\n\r\n").reply().refused(401, "Authorization")

	r.dial().send("PUT /media HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 9999999\r\n\r\n").reply().refused(404, "/upload")

	w := r.dial().beginUpload(photo, lengthLine(photo)+"Expect: 100-continue\r\n")
	if status := w.head().StatusCode; status != 100 {
		t.Fatalf("got %d", status)
	}
	r.clock.Advance(2 * time.Hour) // the token was good when the request started
	w.send("%s", photo).reply().is(201)

	// Its permit must not pass to the next request on the connection.
	w.send("PUT /upload HTTP/1.1\r\nHost: x\r\n%s\r\n%s", lengthLine(photo), photo).reply().is(401)
}

func TestUploadsEvictTheOldest(t *testing.T) {
	r := start(t, setup{store: cache.Options{MaxBytes: 250}})
	a, b, c := testkit.Bytes("a", 100), testkit.Bytes("b", 100), testkit.Bytes("c", 100)
	r.upload(alice, a).is(201)
	r.upload(alice, b).is(201)
	r.get(a).is(200)
	r.upload(alice, c).is(201)
	r.get(a).refused(404, "not found")
	r.get(b).is(200)
	r.holdsFiles(2)
}
