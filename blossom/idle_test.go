package blossom

import (
	"bufio"
	"bytes"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// awaitParking waits until fasthttp holds no connection.
func (r *rig) awaitParking() {
	r.t.Helper()
	testkit.Eventually(r.t, "fasthttp has given up the idle connections", func() bool {
		return r.fasthttp.GetCurrentConcurrency() == 0
	})
}

func TestParkedConnectionTakesEveryKindOfRequest(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		ask := func(request string) reply {
			defer r.awaitParking()
			return r.finish(answerTo(t, c, answers, "%s", request))
		}
		r.finish(answerTo(t, c, answers, uploadHead+"%s", len(photo), photo)).is(201)
		r.awaitParking()
		for _, lines := range []string{"", notSimple, "Cookie: " + strings.Repeat("x", 2000) + "\r\n"} {
			ask(readRequest("GET", photo, lines)).is(200).carries(photo)
		}
		ask(readRequest("GET", photo, revalidation(photo))).is(304)
		ask(readRequest("GET", video, "")).is(404)
		r.finish(answerTo(t, c, answers, uploadHead+"%s", len(video), video)).is(201)
		r.awaitParking()
		r.finish(answerTo(t, c, answers, "%s", readRequest("GET", photo, "")+readRequest("GET", video, ""))).carries(photo)
		ask("").carries(video)

		// Headers that come in pieces have the usual time, which is neither less nor without end.
		_, err := io.WriteString(c, "G")
		must(t, err)
		time.Sleep(5 * httpconn.ParkDelay)
		ask(readRequest("GET", photo, "")[1:]).is(200)
		r.finish(answerTo(t, c, answers, "GET / HTTP/1.1\r\nHost:")).refused(408, "in time")
	})
}

func TestRequestsThatRaceWithParkingAreAnswered(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		r.finish(answerTo(t, c, answers, uploadHead+"%s", len(photo), photo)).is(201)
		for i := range 16 {
			time.Sleep(httpconn.ParkDelay + time.Duration(i-8)*100*time.Microsecond)
			r.finish(answerTo(t, c, answers, "%s", readRequest("GET", photo, []string{"", notSimple}[i%2]))).carries(photo)
		}
	})
}

func TestParkedConnectionIsCountedUntilItsClientLeaves(t *testing.T) {
	onlyOnce(t)
	meter := traffic.NewMeter(time.Now)
	r := start(t, setup{server: Options{Meter: meter}})
	w := r.dial()
	for range 40 { // enough to count as busy
		w.ask("GET", photo, "").is(404)
	}
	r.awaitParking()
	if open := meter.Connections.Load(); open != 1 {
		t.Errorf("%d connections are counted", open)
	}
	must(t, w.Close())
	testkit.Eventually(t, "the connection is no longer counted", func() bool { return meter.Connections.Load() == 0 })
}

func TestShutdownClosesAParkedConnectionAfterItsAnswer(t *testing.T) {
	eachTransport(t, func(t *testing.T, r *rig, c io.ReadWriter, answers *bufio.Reader) {
		data, body := beginDownload(t, r, c, answers)
		_, err := io.Copy(io.Discard, body)
		must(t, err)
		r.awaitParking()
		response := answerTo(t, c, answers, "%s", readRequest("GET", data, ""))
		go r.stop()
		conn := r.lastConn.Load()
		testkit.Eventually(t, "the shutdown has closed the connection", conn.IsClosed)
		must(t, conn.Close()) // fasthttp closes it too, after five seconds
		if got, err := io.ReadAll(response.Body); err != nil || !bytes.Equal(got, data) {
			t.Errorf("got %d bytes: %v", len(got), err)
		}
		if rest, err := io.ReadAll(answers); err != nil || len(rest) > 0 {
			t.Errorf("got %q, %v", rest, err)
		}
	})
}
