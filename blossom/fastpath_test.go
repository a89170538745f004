package blossom

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// notSimple is a header that changes nothing but who answers.
const notSimple = "Content-Type: text/plain\r\n"

// revalidation returns the header lines that a browser sends when it reloads a blob.
func revalidation(data []byte) string {
	return "Cache-Control: max-age=0\r\nIf-None-Match: \"" + hexOf(data) + "\"\r\nIf-Modified-Since: Thu, 01 Jan 2026 00:00:00 GMT\r\n"
}

func readRequest(method string, data []byte, headerLines string) string {
	return fmt.Sprintf("%s /%s HTTP/1.1\r\nHost: x\r\n%s\r\n", method, hexOf(data), headerLines)
}

func (w *wire) ask(method string, data []byte, headerLines string) reply {
	w.rig.t.Helper()
	response, err := http.ReadResponse(w.send("%s", readRequest(method, data, headerLines)).reader, &http.Request{Method: method})
	must(w.rig.t, err)
	return w.rig.finish(response)
}

// warm takes a blob to its highest tier, and the connection onto the fast path.
func (w *wire) warm(data []byte) *wire {
	w.rig.t.Helper()
	for range 12 {
		w.ask("GET", data, "").is(200).carries(data)
	}
	return w
}

func TestFastPathAnswersAsFasthttpDoes(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{})
	page, expiring := []byte("<html>"), testkit.Bytes("expiring", 100_000)
	r.upload(alice, expiring, "X-Expiration", fmt.Sprint(r.clock.Now().Unix()+60)).is(201)
	for _, data := range [][]byte{photo, page, nil, large, expiring} {
		if !bytes.Equal(data, expiring) {
			r.upload(alice, data).is(201)
		}
		w := r.dial().warm(data)
		for lines, status := range map[string]int{
			"":                 200,
			revalidation(data): 304,
			`if-none-match: "a", W/"` + hexOf(data) + "\" \r\n": 304,
			"If-None-Match: *\r\n":                              304,
			"If-None-Match: \r\n":                               200,
			revalidation(video):                                 200,
			revalidation(video) + revalidation(data):            200,
		} {
			for _, method := range []string{"GET", "HEAD"} {
				got, want := w.ask(method, data, lines).is(status), w.ask(method, data, lines+notSimple).is(status)
				_, err := http.ParseTime(got.carries(want.body).Header.Get("Date"))
				must(t, err)
				if got.Header["Date"] = want.Header["Date"]; got.Status != want.Status || !maps.EqualFunc(got.Header, want.Header, slices.Equal) {
					t.Errorf("%s with %q got %s %v, want %s %v", method, lines, got.Status, got.Header, want.Status, want.Header)
				}
			}
		}
	}
}

func TestBothPathsCountAndVisitAlike(t *testing.T) {
	onlyOnce(t)
	for headerLines, wantHandled := range map[string]int64{"": 0, notSimple: 3} {
		var handled atomic.Int64
		meter := traffic.NewMeter(time.Now)
		blobs := [][]byte{[]byte("read"), []byte("only looked at"), []byte("new")}
		r := start(t, setup{store: cache.Options{Sieve: true, MaxFiles: 2}, server: Options{Meter: meter}, upstream: origin.Hold(blobs...), adjust: func(s *Server) {
			handle := s.app.Server().Handler
			s.app.Server().Handler = func(ctx *fasthttp.RequestCtx) {
				handled.Add(1)
				handle(ctx)
			}
		}})
		w := r.dial()
		w.ask("GET", blobs[0], "").is(200)
		w.ask("GET", blobs[1], "").is(200)
		handled.Store(0)
		w.ask("GET", blobs[0], headerLines).is(200)
		w.ask("GET", blobs[0], headerLines+revalidation(blobs[0])).is(304)
		w.ask("HEAD", blobs[1], headerLines).is(200)
		if got := handled.Load(); got != wantHandled {
			t.Errorf("with %q, fasthttp answered %d", headerLines, got)
		}
		w.ask("GET", blobs[2], "").is(200)
		if !r.store.Holds(sha256.Sum256(blobs[2])) || !r.store.Holds(sha256.Sum256(blobs[0])) || r.store.Holds(sha256.Sum256(blobs[1])) {
			t.Errorf("with %q, the wrong blob was evicted", headerLines)
		}
		r.stop()
		byStatus := meter.Answers()[traffic.Blob].ByStatus
		got := []int64{meter.Hits.Load(), meter.Misses.Load(), meter.Downloads.Load(), meter.SentFromStore.Load(), int64(byStatus[200]), int64(byStatus[304])}
		if want := []int64{3, 3, 4, int64(len(blobs[0])), 5, 1}; !slices.Equal(got, want) {
			t.Errorf("with %q, the counts are %v, want %v", headerLines, got, want)
		}
	}
}

func TestRemovalReachesEveryTierAndBothPaths(t *testing.T) {
	for name, remove := range map[string]func(*rig, []byte){
		"delete":   func(r *rig, data []byte) { r.delete(alice, data).is(204) },
		"expiry":   func(r *rig, _ []byte) { r.clock.Advance(time.Millisecond) },
		"eviction": func(r *rig, _ []byte) { r.upload(bob, video).is(201) },
		"block": func(r *rig, data []byte) {
			_, err := r.store.Block(sha256.Sum256(data), cache.Decision{}, false)
			must(r.t, err)
		},
	} {
		for _, data := range [][]byte{photo, large} {
			t.Run(fmt.Sprint(name, "/", len(data)), func(t *testing.T) {
				r := start(t, setup{store: cache.Options{MaxFiles: 1}})
				r.upload(alice, data, "X-Expiration", fmt.Sprint(r.clock.Now().Unix()+60)).is(201)
				r.clock.Advance(time.Minute - time.Millisecond)
				w := r.dial().warm(data)
				remove(r, data)
				w.ask("GET", data, "").is(404)
				w.ask("HEAD", data, "").is(404)
				w.ask("GET", data, revalidation(data)).is(404)
				w.ask("GET", data, "Range: bytes=0-1\r\n").is(404)
			})
		}
	}
}

func TestHotHitAllocatesNothing(t *testing.T) {
	onlyOnce(t)
	r, data := start(t, setup{}), testkit.Bytes("hot", 4<<10)
	r.upload(alice, data, "X-Expiration", fmt.Sprint(r.clock.Now().Unix()+60)).is(201)
	w := r.dial().warm(data)
	for _, method := range []string{"GET", "HEAD"} {
		for _, headerLines := range []string{"", notSimple, revalidation(data), revalidation(data) + notSimple} {
			end := data
			if method == "HEAD" || strings.Contains(headerLines, "If-None-Match") {
				end = []byte("\r\n\r\n")
			}
			request, answer := []byte(readRequest(method, data, headerLines)), make([]byte, 8<<10)
			allocations := testing.AllocsPerRun(500, func() {
				_, err := w.Write(request)
				for got := 0; err == nil && !bytes.HasSuffix(answer[:got], end); {
					var n int
					n, err = w.Read(answer[got:])
					got += n
				}
				must(t, err)
			})
			if allocations > 0 {
				t.Errorf("%s with %q made %v allocations in the whole process", method, headerLines, allocations)
			}
		}
	}
}

func TestRequestsThatComeTogetherOrInPiecesAreAnsweredInOrder(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{})
	r.upload(alice, photo).is(201)
	r.upload(alice, large).is(201)
	w, blobs := r.dial().warm(photo), [][]byte{photo, large, video, photo}
	var all string
	for _, data := range blobs {
		all += readRequest("GET", data, "")
	}
	for _, pieceSize := range []int{len(all), len(all) / len(blobs), 50, 1} {
		for piece := range slices.Chunk([]byte(all), pieceSize) {
			w.send("%s", piece)
		}
		for _, data := range blobs {
			if got := w.reply(); bytes.Equal(data, video) {
				got.is(404)
			} else {
				got.is(200).carries(data)
			}
		}
	}
}

func TestBodyThatLooksLikeARequestIsOnlyABody(t *testing.T) {
	onlyOnce(t)
	r := start(t, setup{})
	r.upload(alice, photo).is(201)
	body := []byte(readRequest("GET", photo, ""))
	w := r.dial().warm(photo).beginUpload(body, lengthLine(body)+"Expect: 100-continue\r\n")
	if status := w.head().StatusCode; status != http.StatusContinue {
		t.Fatalf("got %d", status)
	}
	w.send("%s", body).reply().is(201)
	w.ask("GET", body, "").is(200).carries(body)
}

func TestFastPathConnectionEndsWhenItsClientDoesOrIsIdle(t *testing.T) {
	onlyOnce(t)
	for name, idle := range map[string]time.Duration{"half-closed": time.Hour, "idle": stall} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{adjust: func(s *Server) { s.app.Server().IdleTimeout = idle }})
			r.upload(alice, photo).is(201)
			w := r.dial()
			for began := time.Now(); time.Since(began) < 2*stall+httpconn.BusyParkDelay; time.Sleep(stall / 10) {
				w.ask("HEAD", photo, "").is(200)
			}
			if w.send("%s", readRequest("GET", photo, "")); idle == time.Hour {
				must(t, w.CloseWrite())
			}
			w.reply().is(200).carries(photo)
			if rest, err := io.ReadAll(w.reader); err != nil || len(rest) > 0 {
				t.Errorf("got %q, %v", rest, err)
			}
		})
	}
}

func TestShutdownLetsAFastPathAnswerFinish(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		data, body := beginDownload(t, r, c, answers)
		stopped := make(chan struct{})
		go func() {
			defer close(stopped)
			r.stop()
		}()
		// fasthttp takes the connection for idle, and closes it while the answer is under way.
		testkit.Eventually(t, "the shutdown has closed the connection", r.lastConn.Load().IsClosed)
		if got, err := io.ReadAll(body); err != nil || !bytes.Equal(got, data) {
			t.Errorf("got %d bytes: %v", len(got), err)
		}
		<-stopped
	})
}

// Whatever is recognized must be the same plain read, and no more, to fasthttp.
func FuzzRecognizeSimpleRead(f *testing.F) {
	for _, lines := range []string{
		"", "Host: y\r\n", "range: bytes=0-1\r\n", "If-None-Match: *\r\n", "Content-Length: 5\r\n", "Content-Length : 5\r\n", "Transfer-Encoding: chunked\r\n",
		"If-None-Match: \r\nIf-None-Match: *\r\n", "If-None-Match:  * \r\n",
		"Connection: close\r\n", "Expect: 100-continue\r\n", "A: b\nRange: bytes=0-1\r\n", "A: b\r\n c\r\n", "Range:bytes=0-1\r\n", "A\r\n", "\r\nGET / HTTP/1.1\r\n",
	} {
		f.Add(readRequest("GET", nil, lines))
	}
	for _, rest := range []string{" HTTP/1.0", "/x HTTP/1.1", "0 HTTP/1.1", ".a?b#c HTTP/1.1", "?a b HTTP/1.1", "? HTTP/1.1 HTTP/1.1", "?://x/y HTTP/1.1"} {
		f.Add("HEAD /" + hexOf(nil) + rest + "\r\nHost: x:1\r\n\r\n")
	}
	for _, host := range []string{"[::1]:1", "[::1]1", "[::1]x:1", "x:y", "a@b", ""} {
		f.Add("GET /" + hexOf(nil) + " HTTP/1.1\r\nHost: " + host + "\r\n\r\n")
	}
	f.Fuzz(func(t *testing.T, text string) {
		read, ok := httpparse.SimpleRead([]byte(text))
		if !ok {
			return
		}
		var ctx fasthttp.RequestCtx
		reader := bufio.NewReaderSize(strings.NewReader(text), maxHeaderBytes)
		must(t, ctx.Request.Read(reader))
		name, ok := matchBlobRead(&ctx)
		if header := &ctx.Request.Header; !ok || name.hash != read.Hash || read.IsHead != ctx.IsHead() || reader.Buffered() > 0 || header.ContentLength() > 0 ||
			header.ConnectionClose() || ctx.Request.MayContinue() || headerOf(&ctx, "Range") != "" || headerOf(&ctx, "If-None-Match") != strings.TrimSpace(read.IfNoneMatch) {
			t.Errorf("fasthttp reads %q as %v", text, header)
		}
	})
}
