package blossom

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/rs/zerolog"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/drupe-cache/drupe/blossom/internal/httpconn"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/internal/traffic"
)

// This file tests what only HTTP/2 has. protocols_test.go runs all other tests over it.

// startHTTP2 starts a server that anyone may upload to. Its client's streams have a small window.
func startHTTP2(t *testing.T, s setup) *rig {
	onlyOnce(t)
	t.Parallel()
	s.http2, s.server.Upload = true, Open
	r := start(t, s)
	r.client.Transport = http2Transport(t, 64<<10)
	return r
}

func shortTimeouts(s *Server) {
	s.stallTimeout, s.app.Server().ReadTimeout, s.app.Server().IdleTimeout = stall, 2*stall, 2*stall
}

// frames is a connection for what Go's client would not do. Unless a test grants more, its streams
// have no window, so responses with a body stay under way.
type frames struct {
	*http2.Framer
	t      *testing.T
	nextID uint32
}

func (r *rig) dialTLS(protocols ...string) *tls.Conn {
	_, trusting := testTLS()
	trusting = trusting.Clone()
	trusting.NextProtos = protocols
	c, err := tls.Dial("tcp", r.listening, trusting)
	must(r.t, err)
	r.t.Cleanup(func() { _ = c.Close() })
	must(r.t, c.SetDeadline(time.Now().Add(time.Minute)))
	return c
}

func (r *rig) dialFrames() *frames {
	c := r.dialTLS("h2")
	_, err := io.WriteString(c, http2.ClientPreface)
	must(r.t, err)
	f := &frames{Framer: http2.NewFramer(c, c), t: r.t, nextID: 1}
	f.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	must(r.t, f.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	return f
}

// begin sends a request's headers, which are names and values in turn. Only a PUT has a body.
func (f *frames) begin(method, path string, headers ...string) (id uint32, err error) {
	var block bytes.Buffer
	headers = append([]string{":method", method, ":scheme", "https", ":authority", "x", ":path", path}, headers...)
	for encoder := hpack.NewEncoder(&block); len(headers) > 0; headers = headers[2:] {
		must(f.t, encoder.WriteField(hpack.HeaderField{Name: headers[0], Value: headers[1], Sensitive: true}))
	}
	id, f.nextID = f.nextID, f.nextID+2
	return id, f.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: method != "PUT"})
}

// ask sends a request's headers, and returns its stream's id and the next headers that arrive.
func (f *frames) ask(method, path string, headers ...string) (id uint32, answer map[string]string) {
	f.t.Helper()
	id, err := f.begin(method, path, headers...)
	must(f.t, err)
	return id, f.headers()
}

func (f *frames) headers() map[string]string {
	f.t.Helper()
	answer := map[string]string{}
	for _, field := range awaitFrame[*http2.MetaHeadersFrame](f).Fields {
		answer[field.Name] = field.Value
	}
	return answer
}

// awaitFrame returns the next frame of a type, and skips all others.
func awaitFrame[F http2.Frame](f *frames) F {
	f.t.Helper()
	for {
		frame, err := f.ReadFrame()
		must(f.t, err)
		if wanted, ok := frame.(F); ok {
			return wanted
		}
	}
}

func TestHTTP2IsSpokenOnlyIfTheTLSConfigOffersIt(t *testing.T) {
	onlyOnce(t)
	both, _ := testTLS()
	for want, offered := range map[string][]string{"h2": both.NextProtos, "http/1.1": {"http/1.1"}, "": nil} {
		config := both.Clone()
		config.NextProtos = offered
		r := start(t, setup{server: Options{TLS: config}})
		if got := r.dialTLS("h2", "http/1.1").ConnectionState().NegotiatedProtocol; got != want {
			t.Errorf("with %q on offer, got %q", offered, got)
		}
	}
}

func TestStreamIsRefusedBeforeOrWhileItsBodyIsSent(t *testing.T) {
	r := startHTTP2(t, setup{server: Options{MaxUploadBytes: 1 << 20}})
	data, _ := overflowing()
	r.do("PUT", "/upload", data).refused(413, "1 MB")
	r.finish(r.open("PUT", "/upload", io.MultiReader(bytes.NewReader(data)))).refused(413, "1 MB")
	r.do("PUT", "/upload", data, "X-Big", strings.Repeat("x", 70000)).refused(431, "64 KiB")

	f := r.dialFrames()
	_, answer := f.ask("PUT", "/upload", "expect", "100-continue", "content-length", "9999999")
	if answer[":status"] != "413" || answer["connection"] != "" {
		t.Errorf("got %v", answer)
	}
	for _, length := range []string{"-4", "99999999999999999999"} {
		if _, answer := f.ask("PUT", "/upload", "content-length", length); !strings.Contains(answer["x-reason"], "malformed") {
			t.Errorf("a length of %s got %v", length, answer)
		}
	}
	r.holdsFiles(0)
}

func TestRefusedStreamIsNotResetWhileItsBodyArrives(t *testing.T) {
	f := startHTTP2(t, setup{}).dialFrames()
	id, _ := f.ask("PUT", "/media")
	last := time.Now()
	must(t, f.WriteWindowUpdate(id, 1000))
	awaitFrame[*http2.DataFrame](f)
	const parts = 30
	for n := range parts {
		time.Sleep(50 * time.Millisecond)
		must(t, f.WriteData(id, n == parts-1, photo[:100]))
		if time.Since(last) > 500*time.Millisecond {
			t.Skip("the machine is too busy to keep sending")
		}
		last = time.Now()
	}
	for {
		frame, err := f.ReadFrame()
		must(t, err)
		switch frame := frame.(type) {
		case *http2.RSTStreamFrame:
			t.Fatalf("got %v", frame)
		case *http2.PingFrame:
			return
		case *http2.DataFrame:
			if frame.StreamEnded() {
				must(t, f.WritePing(false, [8]byte{})) // a reset would come before its answer
			}
		}
	}
}

func TestRefusedStreamOfABrowserIsResetThoughItsBodyArrives(t *testing.T) {
	f := startHTTP2(t, setup{}).dialFrames()
	id, _ := f.ask("PUT", "/media", "sec-fetch-mode", "cors")
	must(t, f.WriteWindowUpdate(id, 1000))
	var sending sync.WaitGroup
	var wasReset atomic.Bool
	defer sending.Wait()
	defer wasReset.Store(true)
	sending.Go(func() {
		for !wasReset.Load() && f.WriteData(id, false, photo[:100]) == nil {
			time.Sleep(50 * time.Millisecond)
		}
	})
	if code := awaitFrame[*http2.RSTStreamFrame](f).ErrCode; code != http2.ErrCodeNo {
		t.Errorf("got %v", code)
	}
}

func TestCutOffStreamIsNeverStored(t *testing.T) {
	r := startHTTP2(t, setup{})
	f := r.dialFrames()
	id, _ := f.ask("PUT", "/upload", "expect", "100-continue", "content-length", "100")
	must(t, f.WriteData(id, true, []byte("half")))
	if answer := f.headers(); !strings.Contains(answer["x-reason"], "cut short") {
		t.Errorf("got %v", answer)
	}
	id, _ = f.ask("PUT", "/upload", "expect", "100-continue")
	must(t, f.WriteData(id, false, photo[:100]))
	r.awaitTempFile()
	must(t, f.WriteRSTStream(id, http2.ErrCodeNo))
	testkit.Eventually(t, "nothing is kept", func() bool { return len(testkit.Files(t, r.dir)) == 0 })
}

func TestBodyOfUnknownLengthHasNoHTTP1HeadersAndIsResetIfItFails(t *testing.T) {
	r := startHTTP2(t, setup{server: Options{Routes: func(router fiber.Router) {
		router.Get("/own/:how", func(c *fiber.Ctx) error {
			body, writer := io.Pipe()
			if c.Params("how") == "short" {
				return c.SendStream(strings.NewReader("half"), 8)
			}
			writer.CloseWithError(errors.New("broken"))
			return c.SendStream(io.MultiReader(strings.NewReader("half"), body), -1)
		})
	}}})
	for _, path := range []string{"/own/short", "/own/broken"} {
		f := r.dialFrames()
		id, answer := f.ask("GET", path)
		must(t, f.WriteWindowUpdate(id, 100))
		if answer["transfer-encoding"] != "" || awaitFrame[*http2.RSTStreamFrame](f).ErrCode != http2.ErrCodeInternal {
			t.Errorf("%s got %v", path, answer)
		}
	}
}

func TestStalledStreamsEndAndHoldUpNoOther(t *testing.T) {
	r := startHTTP2(t, setup{adjust: shortTimeouts, grace: time.Hour})
	r.upload(alice, large).is(201)
	unread := r.open("GET", "/"+hexOf(large), nil)
	defer unread.Body.Close()
	r.get(large).is(200).carries(large)

	body, writer := io.Pipe()
	defer writer.Close()
	r.finish(r.open("PUT", "/upload", struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(photo[:100]), body), body})).refused(408, "stalled after 100 bytes")
	r.holdsFiles(1)

	// A body that fits net/http's buffer can stall too.
	f := r.dialFrames()
	f.ask("GET", "/healthz")
	awaitFrame[*http2.RSTStreamFrame](f)

	r.stop() // within the grace, only the stall can end the download
	if _, err := io.ReadAll(unread.Body); err == nil {
		t.Error("the stalled download looks whole")
	}
}

func TestSlowStreamsOutlastEveryTimeout(t *testing.T) {
	const steps = 25
	r := startHTTP2(t, setup{adjust: shortTimeouts})
	r.upload(alice, large).is(201)
	download := r.open("GET", "/"+hexOf(large), nil)
	defer download.Body.Close()
	f := r.dialFrames()
	upload, _ := f.ask("PUT", "/upload", "expect", "100-continue")

	var got bytes.Buffer
	for step := range steps {
		_, err := io.CopyN(&got, download.Body, 32<<10)
		must(t, err)
		must(t, f.WriteData(upload, step == steps-1, []byte{0}))
		time.Sleep(stall / 10)
	}
	if answer := f.headers(); answer[":status"] != "201" {
		t.Errorf("the upload got %v", answer)
	}
	_, err := io.CopyN(&got, download.Body, httpconn.LongStreamBytes-int64(got.Len())+1)
	must(t, err)
	time.Sleep(2 * stall) // a stream that has taken much may pause
	if _, err = got.ReadFrom(download.Body); err != nil || !bytes.Equal(got.Bytes(), large) {
		t.Errorf("got %d bytes: %v", got.Len(), err)
	}
}

func TestReadDeadlineThatPassesBetweenReadsDoesNoHarm(t *testing.T) {
	r := startHTTP2(t, setup{server: Options{Routes: func(router fiber.Router) {
		router.Put("/own/slow", func(c *fiber.Ctx) error {
			_ = c.Context().SetReadDeadline(time.Now().Add(time.Millisecond))
			time.Sleep(stall / 10)
			_ = c.Context().SetReadDeadline(time.Now().Add(time.Minute))
			return c.Send(c.Body())
		})
	}}})
	r.do("PUT", "/own/slow", photo, "Expect", "100-continue").carries(photo)
}

func TestHTTP2ConnectionThatIsSilentOrReadsNothingIsClosed(t *testing.T) {
	meter := traffic.NewMeter(time.Now)
	r := startHTTP2(t, setup{server: Options{Meter: meter}, adjust: shortTimeouts})
	data, hash := overflowing()
	r.do("PUT", "/upload", data).is(201)
	r.dialTLS("h2")
	r.dialFrames()
	deaf := r.dialFrames()
	id, _ := deaf.ask("GET", "/"+hash)
	must(t, errors.Join(deaf.WriteWindowUpdate(id, 1<<30), deaf.WriteWindowUpdate(0, 1<<30)))
	if open := meter.Connections.Load(); open < 2 || open > 4 {
		t.Errorf("%d connections are counted", open)
	}
	testkit.Eventually(t, "all are closed", func() bool { return meter.Connections.Load() == 0 })
}

func TestBodyThatIsNotReadHoldsUpNoOther(t *testing.T) {
	gate := make(chan struct{})
	r := startHTTP2(t, setup{server: Options{Routes: func(router fiber.Router) {
		router.Put("/own/wait", func(c *fiber.Ctx) error {
			<-gate
			return c.SendString(strconv.Itoa(len(c.Body())))
		})
	}}})
	r.do("HEAD", "/", nil).is(200) // opens the connection
	var waiting sync.WaitGroup
	defer waiting.Wait()
	defer close(gate)
	for range 2 {
		body, writer := io.Pipe()
		waiting.Go(func() {
			r.finish(r.open("PUT", "/own/wait", body)).carries([]byte(strconv.Itoa(httpconn.StreamWindow)))
		})
		_, err := writer.Write(make([]byte, httpconn.StreamWindow))
		must(t, errors.Join(err, writer.Close()))
	}
	r.upload(alice, large).is(201)
}

func TestStreamsCountAsConnections(t *testing.T) {
	for _, c := range []struct {
		limit  int
		status string
		setup  setup
	}{
		{3, "503", setup{server: Options{MaxConnections: 3}}},
		{httpconn.MaxConnectionsPerClient, "429", setup{server: Options{RateLimit: 1}, listener: asPublic}},
	} {
		t.Run(c.status, func(t *testing.T) {
			r := startHTTP2(t, c.setup)
			var f *frames
			var last uint32
			for n := range c.limit {
				if n%(httpconn.MaxStreams-1) == 0 {
					f = r.dialFrames()
				}
				id, answer := f.ask("GET", "/healthz")
				if last = id; answer[":status"] != "200" {
					t.Fatalf("stream %d got %v", n, answer)
				}
			}
			if _, answer := f.ask("GET", "/healthz"); answer[":status"] != c.status || answer["x-reason"] == "" || answer["retry-after"] == "" {
				t.Errorf("one more got %v", answer)
			}
			must(t, f.WriteRSTStream(last, http2.ErrCodeCancel))
			testkit.Eventually(t, "there is room again", func() bool {
				_, answer := f.ask("HEAD", "/healthz")
				return answer[":status"] == "200"
			})
		})
	}
}

func TestClientThatKeepsResettingLosesItsConnection(t *testing.T) {
	f := startHTTP2(t, setup{}).dialFrames()
	for resets := 0; resets < 100*httpconn.ResetBurst; resets++ {
		id, err := f.begin("GET", "/healthz")
		for answered := false; err == nil && !answered; {
			var frame http2.Frame
			frame, err = f.ReadFrame()
			_, answered = frame.(*http2.MetaHeadersFrame)
		}
		if err != nil || f.WriteRSTStream(id, http2.ErrCodeCancel) != nil {
			if resets < httpconn.ResetBurst {
				t.Errorf("the connection ended after %d resets: %v", resets, err)
			}
			return
		}
	}
	t.Error("the connection is still open")
}

func TestResetMissesHoldUpNoOtherAndAreNoServerErrors(t *testing.T) {
	meter, gate := traffic.NewMeter(time.Now), make(chan struct{})
	r := startHTTP2(t, setup{server: Options{Meter: meter}, upstream: func(http.ResponseWriter, *http.Request) { <-gate }})
	defer close(gate)
	f := r.dialFrames()
	for n := range int64(2 * httpconn.MaxStreams) {
		id, err := f.begin([]string{"GET", "HEAD"}[n%2], fmt.Sprintf("/%064d", n))
		must(t, err)
		testkit.Eventually(t, "the miss has begun", func() bool { return meter.Misses.Load() > n })
		must(t, f.WriteRSTStream(id, http2.ErrCodeCancel))
	}
	testkit.Eventually(t, "each is counted as left by its client", func() bool {
		return meter.Answers()[traffic.Blob].ByStatus[499] == 2*httpconn.MaxStreams
	})
}

func TestWritesThatOutlastTheirResetHoldUpNoOther(t *testing.T) {
	asked, gate := make(chan struct{}), make(chan struct{})
	r := startHTTP2(t, setup{server: Options{Routes: func(router fiber.Router) {
		router.Put("/own/wait", func(*fiber.Ctx) error {
			asked <- struct{}{}
			<-gate
			return nil
		})
	}}})
	defer close(gate)
	f := r.dialFrames()
	for range httpconn.MaxStreams {
		id, err := f.begin("PUT", "/own/wait")
		must(t, err)
		<-asked
		must(t, f.WriteRSTStream(id, http2.ErrCodeCancel))
	}
	if _, answer := f.ask("HEAD", "/healthz"); answer[":status"] != "200" {
		t.Errorf("got %v", answer)
	}
}

func TestShutdownSendsGoAwayAndLetsAStreamFinish(t *testing.T) {
	var access bytes.Buffer
	r := startHTTP2(t, setup{grace: time.Hour, server: Options{AccessLog: new(zerolog.New(zerolog.SyncWriter(&access)))}})
	r.upload(alice, large).is(201)
	download := r.open("GET", "/"+hexOf(large), nil, "User-Agent", "slow")
	idle := r.dialFrames()
	idle.ask("HEAD", "/")
	go r.stop()
	if code := awaitFrame[*http2.GoAwayFrame](idle).ErrCode; code != http2.ErrCodeNo {
		t.Errorf("got %v", code)
	}
	r.finish(download).carries(large)
	r.stop()
	for _, want := range []string{fmt.Sprintf(`"received":%d,`, len(large)), fmt.Sprintf(`"sent":%d,`, len(large)), `"cache":"hit","agent":"slow"`} {
		if !strings.Contains(access.String(), want) {
			t.Errorf("the access log lacks %s:\n%s", want, &access)
		}
	}
}

func TestHTTP2ErrorsAreLoggedAtDebugLevel(t *testing.T) {
	var log bytes.Buffer
	r := startHTTP2(t, setup{server: Options{Log: zerolog.New(zerolog.SyncWriter(&log))}})
	f := r.dialFrames()
	must(t, f.WriteRSTStream(7, http2.ErrCodeCancel)) // a stream that has not begun
	awaitFrame[*http2.GoAwayFrame](f)
	r.stop()
	if !strings.Contains(log.String(), `{"level":"debug","error":"http2: server connection error`) {
		t.Errorf("the log has:\n%s", &log)
	}
}
