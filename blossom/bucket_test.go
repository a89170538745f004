package blossom

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream"
)

// startNode lets a server keep its uploads in the bucket at a URL.
func startNode(t *testing.T, url string, s setup) *rig {
	s.store.Bucket, s.server.Mirror = gateway.Open(t, url, 0), Public
	return start(t, s)
}

func isReadOfBlob(r *http.Request) bool {
	return r.Method == http.MethodGet && r.URL.RawQuery == "" && !strings.Contains(r.URL.Path, ".drupe")
}

func TestBlobOfAnotherNodeIsReadLikeAnyOther(t *testing.T) {
	bucket, large := gateway.Start(t), testkit.Bytes("large", 3<<20)
	a := startNode(t, bucket.URL, setup{})
	// None of these is for the bucket's blobs.
	b := startNode(t, bucket.URL, setup{fetch: upstream.Options{MaxBytes: 10, Mode: upstream.RedirectOnly}, server: Options{Hints: WebOfTrust}})
	b.get(photo).is(404)
	a.upload(alice, photo, "X-Expiration", "4102444800").is(201)
	a.upload(alice, large, "Content-Type", "video/mp2t").is(201)

	b.do("HEAD", "/"+hexOf(photo), nil).is(200).header("Content-Length", fmt.Sprint(len(photo))).header("Content-Type", "image/jpeg")
	b.holdsFiles(0)
	for range 2 {
		b.do("GET", "/"+hexOf(photo)+".png?xs=a.test&sz=1", nil).is(200).carries(photo).
			header("Content-Type", "image/jpeg").header("Sunset", "Fri, 01 Jan 2100 00:00:00 GMT")
	}
	b.get(large, "Range", "bytes=-10").is(206).carries(large[len(large)-10:]).header("Content-Type", "video/mp2t")
	b.get(large).is(200).carries(large)
}

func TestManyReadersCauseOneReadOfTheBucketAndASeekDoesNotWaitForIt(t *testing.T) {
	bucket, large := gateway.Start(t), testkit.Bytes("large", 8<<20)
	startNode(t, bucket.URL, setup{}).upload(alice, large).is(201)
	tap, gate := bucket.Tap(), make(chan struct{})
	var wholeReads atomic.Int32
	tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if isReadOfBlob(r) && r.Header.Get("Range") == "" {
			wholeReads.Add(1)
			w = &heldWriter{ResponseWriter: w, gate: gate}
		}
		server.ServeHTTP(w, r)
	})
	node := startNode(t, tap.URL, setup{})
	var responses []*http.Response
	for range 10 {
		responses = append(responses, node.open("GET", "/"+hexOf(large), nil))
	}
	node.get(large, "Range", "bytes=7000000-7000099").is(206).carries(large[7000000:7000100])
	close(gate)
	var readers sync.WaitGroup
	for _, response := range responses {
		readers.Go(func() { node.finish(response).carries(large) })
	}
	if readers.Wait(); wholeReads.Load() != 1 {
		t.Errorf("the object was read %d times", wholeReads.Load())
	}
	node.holdsFiles(1)
}

// heldWriter stops a body at 2 MiB until its gate opens.
type heldWriter struct {
	http.ResponseWriter
	gate    chan struct{}
	written int
}

func (w *heldWriter) Write(p []byte) (int, error) {
	if w.written += len(p); w.written > 2<<20 {
		<-w.gate
	}
	return w.ResponseWriter.Write(p)
}

func TestBlobLargerThanTheDiskPassesThrough(t *testing.T) {
	bucket, small := gateway.Start(t), setup{}
	small.store.MaxBytes = 1000
	node := startNode(t, bucket.URL, small)
	for _, data := range [][]byte{testkit.Bytes("middling", 2000), testkit.Bytes("large", 3<<20)} {
		node.upload(alice, data).is(201)
		node.get(data).is(200).carries(data)
		node.get(data, "Range", "bytes=1500-1599").is(206).carries(data[1500:1600])
	}
	chunked := testkit.Bytes("chunked", 2000)
	for offset, status := range []int{204, 200} {
		node.do("PATCH", "/upload", chunked[offset*1000:][:1000], "Authorization", node.token(alice, "upload", chunked),
			"X-SHA-256", hexOf(chunked), "Upload-Length", "2000", "Upload-Offset", fmt.Sprint(offset*1000)).is(status)
	}
	node.get(chunked).is(200).carries(chunked)
	testkit.Eventually(t, "the disk is empty", func() bool { return len(testkit.Files(t, node.dir)) == 0 })
}

func TestWrongBytesInTheBucketAreNeitherServedNorKept(t *testing.T) {
	bucket, large := gateway.Start(t), testkit.Bytes("large", 3<<20)
	for _, data := range [][]byte{photo, large} {
		must(t, gateway.Open(t, bucket.URL, 0).Write(t.Context(), testkit.ShardPath(data, ".bin"), testkit.Bytes("rot", len(data))))
	}
	node := startNode(t, bucket.URL, setup{})
	node.get(photo).refused(502, "does not hash to its name")
	response := node.open("GET", "/"+hexOf(large), nil)
	if _, err := io.Copy(io.Discard, response.Body); err == nil && response.StatusCode == 200 {
		t.Error("a wrong blob was sent whole")
	}
	_ = response.Body.Close()
	testkit.Eventually(t, "the disk is empty", func() bool { return len(testkit.Files(t, node.dir)) == 0 })

	node.mirrorAs(alice, photo, origin.Start(t, origin.Hold(photo)).URL).is(200)
	startNode(t, bucket.URL, setup{}).get(photo).is(200).carries(photo)
}

func TestMirrorsGoToTheBucketAndFetchedCopiesDoNot(t *testing.T) {
	bucket := gateway.Start(t)
	a, b := startNode(t, bucket.URL, setup{upstream: origin.Hold(photo, video)}), startNode(t, bucket.URL, setup{})
	a.get(photo).is(200)
	b.get(photo).is(404)
	if keys := bucket.Blobs(); len(keys) > 0 {
		t.Errorf("the bucket has %q", keys)
	}
	a.mirrorAs(alice, photo, testURL).is(200)
	a.mirrorAs(alice, video, a.source.URL).is(201)
	b.get(photo).is(200).carries(photo)
	b.mirrorAs(bob, video, testURL).is(200)
	a.delete(alice, video).is(204)
	startNode(t, bucket.URL, setup{}).get(video).is(200).carries(video)
}

func TestNothingIsFalselyAnsweredWhileTheBucketIsDown(t *testing.T) {
	onlyOnce(t)
	bucket, fresh := gateway.Start(t), testkit.Bytes("fresh", 100)
	startNode(t, bucket.URL, setup{}).upload(alice, video).is(201)
	node := startNode(t, bucket.URL, setup{upstream: origin.Hold(fresh)})
	node.upload(alice, photo).is(201)
	bucket.Kill()
	for range 2 { // before the node knows, and after
		for _, got := range []reply{node.get(video), node.get(fresh), node.upload(alice, fresh), node.upload(bob, photo),
			node.mirrorAs(alice, fresh, node.source.URL), node.delete(alice, photo)} {
			got.refused(503, "the bucket is unavailable").header("Retry-After", "10")
		}
		node.get(photo).is(200).carries(photo)
		testkit.Eventually(t, "the node knows", func() bool { return node.store.BucketStats().Down != nil })
	}
	node.do("HEAD", "/upload", nil, "Authorization", node.token(alice, "upload", fresh)).is(503)
	bucket.Restart()
	testkit.Eventually(t, "the bucket is back", func() bool { return node.get(video).StatusCode == 200 })
	node.upload(alice, fresh).is(201)
}
