package blossom

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func startWithQuota(t *testing.T, quota int64) *rig {
	return start(t, setup{server: Options{Mirror: Public, MaxUserBytes: quota, Allowed: []cache.Owner{admin.Bytes()}}})
}

func TestQuotaCountsClaimsHoweverTheyAreMade(t *testing.T) {
	r := startWithQuota(t, 2048)
	a, b, c := testkit.Bytes("a", 1024), testkit.Bytes("b", 1024), testkit.Bytes("c", 1024)
	source := origin.Start(t, origin.Hold(b, c))
	r.upload(alice, a, "X-Expiration", strconv.FormatInt(r.clock.Now().Unix()+60, 10)).is(201)
	r.mirrorAs(alice, b, source.URL).is(201)
	r.upload(alice, b).is(200)

	const full = "holds 2 KB of its 2 KB"
	r.upload(alice, c).refused(413, full)
	r.do("HEAD", "/upload", nil, "Authorization", r.token(alice, "upload", c), "X-Content-Length", "1").refused(413, full)
	r.do("HEAD", "/upload", nil, "Authorization", alice.Token(r.clock.Now(), "upload", hexOf(b), hexOf(c)), "X-Content-Length", "1025").refused(413, full)
	r.dial().beginUpload(c, lengthLine(c)+"Expect: 100-continue\r\n").reply().refused(413, full)
	r.finish(r.open("PUT", "/upload", io.MultiReader(bytes.NewReader(c)), "Authorization", r.token(alice, "upload", c))).refused(413, full)
	r.mirrorAs(alice, c, source.URL).refused(413, full)
	r.upload(bob, c).is(201)
	r.mirrorAs(alice, c, testURL).refused(413, full)

	r.clock.Advance(time.Minute)
	r.upload(alice, c).is(200)
	r.delete(alice, b).is(204)
	r.upload(alice, a).is(201)
	r.upload(stranger, photo).refused(413, "larger than the 2 KB")
	r.upload(admin, photo).is(201)
}

func TestBodyWithNoLengthIsCutAtTheQuota(t *testing.T) {
	r := startWithQuota(t, 100)
	r.dial().beginUpload(photo, "Transfer-Encoding: chunked\r\n").send("%x\r\n%s\r\n", largeBufferSize, make([]byte, largeBufferSize)).reply().refused(413, "one key may store")
}

func TestMirrorOverTheQuotaIsNotWaitedFor(t *testing.T) {
	for _, withLength := range []bool{true, false} {
		startWithQuota(t, 1<<20).mirrorAs(alice, large, origin.Start(t, pausing(large, 2<<20, withLength, nil)).URL).refused(413, "quota")
	}
}

func TestUploadsAdmittedTogetherCannotPassTheQuota(t *testing.T) {
	r := startWithQuota(t, 3500)
	var wires []*wire
	blobOf := func(i int) []byte { return testkit.Bytes(fmt.Sprint(i), 1000) }
	for i := range 12 {
		wires = append(wires, r.dial().beginUpload(blobOf(i), lengthLine(blobOf(i))+"Expect: 100-continue\r\n"))
		if status := wires[i].head().StatusCode; status != 100 {
			t.Fatalf("got %d", status)
		}
	}
	for i, w := range wires {
		w.send("%s", blobOf(i))
	}
	statuses := map[int]int{}
	for _, w := range wires {
		statuses[w.reply().StatusCode]++
	}
	if r.holdsFiles(3); statuses[201] != 3 || statuses[413] != 9 {
		t.Errorf("got %v", statuses)
	}
}

func TestEveryUploaderOffTheAllowListMakesAnUnlistedClaim(t *testing.T) {
	for _, forget := range []bool{false, true} {
		s := &Server{options: Options{Allowed: []cache.Owner{alice.Bytes()}, ForgetUploaders: forget}}
		s.options.PublicURL = parseURL(t, testURL)
		for token, want := range map[*auth.Token]bool{nil: true, {Signer: bob.Bytes()}: true, {Signer: alice.Bytes()}: false} {
			if got := s.claimFor(&permit{token: token}); got.Unlisted != want {
				t.Errorf("%+v gave %+v", token, got)
			}
		}
	}
}
