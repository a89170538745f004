package blossom

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// These tests make the requests that each client's source shows it making.
// The clients on npm are run for real, in internal/test/e2e.

// clientProfile is how one client signs and uploads.
type clientProfile struct {
	encoding *base64.Encoding
	lifetime int64
	tags     nostr.Tags
	sendsSHA bool
}

var (
	std    = base64.StdEncoding
	rawURL = base64.RawURLEncoding
)

func (h clientProfile) token(r *rig, verb string, hashes ...string) string {
	event := testkit.Draft(r.clock.Now(), verb, hashes...)
	event.Tags[1][1] = strconv.FormatInt(r.clock.Now().Unix()+h.lifetime, 10)
	event.Tags = append(event.Tags, h.tags...)
	return "Nostr " + h.encoding.EncodeToString([]byte(alice.Sign(event).String()))
}

func (h clientProfile) put(r *rig, path, token string, data []byte) reply {
	r.t.Helper()
	headers := []string{"Authorization", token, "Content-Type", ""}
	if h.sendsSHA {
		headers = append(headers, "X-SHA-256", hexOf(data))
	}
	return r.do("PUT", path, data, headers...)
}

func (h clientProfile) upload(r *rig, data []byte) reply {
	r.t.Helper()
	return h.put(r, "/upload", h.token(r, "upload", hexOf(data)), data)
}

func preflightHeaders(data []byte, more ...string) []string {
	return append(more, "X-SHA-256", hexOf(data), "X-Content-Length", strconv.Itoa(len(data)), "X-Content-Type", "image/jpeg")
}

func TestEveryClientUploadsListsAndDeletes(t *testing.T) {
	for name, h := range map[string]clientProfile{
		"Amethyst":                    {std, 3600, nostr.Tags{{"size", "0"}, {"server", "media.example.com"}}, false},
		"Amethyst 1.15.0":             {rawURL, 3600, nostr.Tags{{"size", strconv.Itoa(len(photo))}}, false},
		"Primal Android and iOS":      {std, 3_600_000, nil, false},
		"Primal, all in milliseconds": {std, time.Now().UnixMilli(), nil, false},
		"Primal web, Jumble, nostube": {std, 3600, nil, true},
		"blossom-client-sdk 4.0":      {std, 3600, nostr.Tags{{"server", testURL + "/"}, {"x", hexOf(nil)}}, true},
		"Bouquet":                     {rawURL, 3600, nil, false},
		"nak":                         {std, 60, nil, false},
		"NDK":                         {std, 3600, nil, false},
		"rust-nostr":                  {std, 300, nostr.Tags{{"server", testURL + "/"}}, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, onlyAlice())
			d := h.upload(r, photo).is(201).descriptor()
			if d.Type != "image/jpeg" || d.Uploaded == 0 || d.Size != int64(len(photo)) {
				t.Errorf("got %+v", d)
			}
			h.upload(r, photo).is(200) // the only success that rust-nostr's main line knows
			path := strings.TrimPrefix(d.URL, testURL)
			r.do("GET", path, nil, "Authorization", h.token(r, "get", d.SHA256)).is(200).carries(photo)
			for _, headers := range [][]string{nil, {"Authorization", h.token(r, "list")}} {
				if list := r.do("GET", "/list/"+alice.Hex(), nil, headers...).descriptors(); len(list) != 1 || list[0].URL != d.URL {
					t.Errorf("the list is %+v", list)
				}
			}
			r.do("DELETE", path, nil, "Authorization", h.token(r, "delete", d.SHA256)).is(204)
			r.do("HEAD", path, nil).is(404)
		})
	}
}

func TestAmethystReusesAGetTokenAndChecksLengthAndType(t *testing.T) {
	r, h := start(t, setup{}), clientProfile{encoding: std, lifetime: 3600}
	h.upload(r, video).is(201)
	r.do("HEAD", "/", nil).is(200)
	r.do("HEAD", "/"+hexOf(video)+".mp4", nil, "Authorization", h.token(r, "get", hexOf(photo))).is(200).
		header("Content-Type", "video/mp4").header("Content-Length", strconv.Itoa(len(video)))
	r.do("GET", "/"+hexOf(video)+".bin?xs=https://cdn.example/i&as="+alice.Hex()+"&sz=5", nil).is(200).carries(video)
}

func TestPrimalMobileSendsToMediaFirst(t *testing.T) {
	onlyOnce(t)
	r, h := start(t, setup{}), clientProfile{encoding: std, lifetime: 3_600_000}
	data := testkit.Bytes("a phone's video", 12<<20)
	token := h.token(r, "upload", hexOf(data))
	// OkHttp writes the whole body before it reads a byte.
	r.dial().send("PUT /media HTTP/1.1\r\nHost: x\r\nAuthorization: %s\r\n%s\r\n%s", token, lengthLine(data), data).reply().refused(404, "/upload")
	h.put(r, "/upload", token, data).is(201)
}

func TestPrimalWebAndJumbleAskWithASignedHead(t *testing.T) {
	r, h := start(t, onlyAlice()), clientProfile{std, 3600, nil, true}
	token := h.token(r, "upload", hexOf(photo))
	r.do("HEAD", "/media", nil, preflightHeaders(photo, "Authorization", token)...).is(404)
	for _, status := range []int{201, 200} {
		r.do("HEAD", "/upload", nil, preflightHeaders(photo, "Authorization", token)...).is(200)
		h.put(r, "/upload", token, photo).is(status)
	}
}

func TestSDK4SignsOnlyAfterA401(t *testing.T) {
	r, h := start(t, setup{}), clientProfile{std, 3600, nostr.Tags{{"server", testURL}}, true}
	r.do("HEAD", "/upload", nil, preflightHeaders(photo)...).is(401)
	h.upload(r, photo).is(201)
	r.do("DELETE", "/"+hexOf(photo), nil).is(401)
	r.do("DELETE", "/"+hexOf(photo), nil, "Authorization", h.token(r, "delete", hexOf(photo))).is(204)
}

func TestBouquetPagesWithUntil(t *testing.T) {
	r := start(t, setup{})
	r.uploadLetters(alice, "abcde")
	var seen string
	for until := r.clock.Now().Unix(); ; {
		page := r.do("GET", fmt.Sprintf("/list/%s?limit=2&until=%d", alice.Hex(), until), nil).descriptors()
		if len(page) == 0 {
			break
		}
		seen, until = seen+lettersOf(page), page[len(page)-1].Uploaded-1
	}
	if seen != "edcba" {
		t.Errorf("saw %q", seen)
	}
}

func TestNakDoublesItsSlashesAndOutlastsItsToken(t *testing.T) {
	r, h := start(t, setup{}), clientProfile{encoding: std, lifetime: 60}
	w := r.dial().send("PUT //upload HTTP/1.1\r\nHost: x\r\nAuthorization: %s\r\n%s\r\n%s",
		h.token(r, "upload", hexOf(photo)), lengthLine(photo), photo[:100])
	r.awaitTempFile()
	r.clock.Advance(time.Hour)
	w.send("%s", photo[100:]).reply().is(201)
	r.do("GET", "//"+hexOf(photo), nil, "Authorization", h.token(r, "get", hexOf(photo))).is(200).carries(photo)
}
