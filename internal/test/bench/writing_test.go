//go:build linux

package bench

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/fsync"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// perSecond flushes the disk, runs work, and returns amount divided by the seconds that work took.
func perSecond(amount int, work func()) float64 {
	syscall.Sync()
	start := time.Now()
	work()
	return float64(amount) / time.Since(start).Seconds()
}

func writeAndSync(b *testing.B, path string, data []byte) {
	file, err := os.Create(path)
	testkit.Must(b, err)
	for part := range slices.Chunk(data, 1<<20) {
		_, err = file.Write(part)
		testkit.Must(b, err)
	}
	testkit.Must(b, errors.Join(file.Sync(), file.Close()))
}

// exchange sends a request's head and then a file, if any, and reads the answer. Neither
// body is copied, which leaves the cores to the server.
func exchange(b *testing.B, server *launch.Server, head string, body *os.File, status int) {
	c, err := net.Dial("tcp", strings.TrimPrefix(server.URL, "http://"))
	testkit.Must(b, err)
	defer c.Close()
	if _, err = io.WriteString(c, head+"Host: x\r\nConnection: close\r\n\r\n"); err == nil && body != nil {
		_, err = c.(*net.TCPConn).ReadFrom(io.LimitReader(body, 1<<62))
	}
	testkit.Must(b, err)
	answer := bufio.NewReader(c)
	response, err := http.ReadResponse(answer, nil)
	testkit.Must(b, err)
	left := response.ContentLength - int64(answer.Buffered())
	raw, err := c.(*net.TCPConn).SyscallConn()
	testkit.Must(b, err)
	space := make([]byte, 4<<20)
	testkit.Must(b, raw.Read(func(fd uintptr) bool {
		for n := 1; left > 0 && n > 0; left -= int64(max(n, 0)) {
			n, _, err = syscall.Recvfrom(int(fd), space, syscall.MSG_TRUNC)
		}
		return !errors.Is(err, syscall.EAGAIN) && !errors.Is(err, syscall.EINTR)
	}))
	if response.StatusCode != status || left != 0 {
		b.Fatalf("got %s (%s), and %d bytes are missing", response.Status, response.Header.Get("X-Reason"), left)
	}
}

// largeWrites measures an upload and a cold fetch of 1 GiB, with idle memory and with warm. A
// virtual machine may hand free memory back to its host within seconds, and is several times
// slower to write to that than to memory that it has just freed.
func (t *table) largeWrites(b *testing.B) {
	b.Run("idle-memory", func(b *testing.B) {
		t.largeWritesAfter(b, "idle", func([]byte) { time.Sleep(4 * time.Second) })
	})
	b.Run("warm-memory", func(b *testing.B) {
		warm := filepath.Join(b.TempDir(), "warm")
		t.largeWritesAfter(b, "warm", func(data []byte) { testkit.Must(b, errors.Join(os.WriteFile(warm, data, 0o600), os.Remove(warm))) })
	})
}

// largeWritesAfter is one case of largeWrites. It calls prepare before each timed write.
func (t *table) largeWritesAfter(b *testing.B, memory string, prepare func(data []byte)) {
	const sizeMB = 1024
	data := testkit.Bytes("large", sizeMB<<20)
	hash, source := testkit.Hex(data), filepath.Join(b.TempDir(), "source")
	writeAndSync(b, source, data)
	upstream := origin.Start(b, func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, source) })
	scratch := filepath.Join(b.TempDir(), "scratch")
	inEmptyFolder := func(measure func() float64) func() float64 {
		return func() float64 {
			testkit.Must(b, os.Mkdir(scratch, 0o755))
			defer func() { testkit.Must(b, os.RemoveAll(scratch)) }()
			return measure()
		}
	}
	timed := func(work func()) float64 {
		syscall.Sync()
		prepare(data)
		return perSecond(sizeMB, work)
	}
	stores := func(send func(*launch.Server), settings ...string) func() float64 {
		return inEmptyFolder(func() float64 {
			server := launch.Start(b, scratch, settings...)
			defer server.Kill()
			server.Listed(b, "") // waits for the index
			rate := timed(func() { send(server) })
			if server.Listed(b, "")[hash] != int64(len(data)) {
				b.Fatal("the blob was not stored by the end of its answer")
			}
			return rate
		})
	}
	token := testkit.Key("bench").Token(time.Now(), "upload", hash)
	rates := interleavedMedians(*runCount,
		func() float64 { return perSecond(sizeMB, func() { sha256.Sum256(data) }) },
		inEmptyFolder(func() float64 {
			return timed(func() { writeAndSync(b, filepath.Join(scratch, "plain"), data) })
		}),
		stores(func(server *launch.Server) {
			body, err := os.Open(source)
			testkit.Must(b, err)
			defer body.Close()
			exchange(b, server, fmt.Sprintf("PUT /upload HTTP/1.1\r\nAuthorization: %s\r\nContent-Length: %d\r\n", token, len(data)), body, 201)
		}),
		stores(func(server *launch.Server) { exchange(b, server, "GET /"+hash+" HTTP/1.1\r\n", nil, 200) },
			"UPSTREAM_SERVERS="+upstream.URL, "MAX_UPSTREAM_DOWNLOAD_SIZE_MB=2GB"),
	)
	for i, what := range []string{"Upload", "Cold fetch"} {
		beside := "Writing with fsync " + quantity(rates[1], " MB/s") + "; hashing " + quantity(rates[0], " MB/s")
		t.add(b, what+" of 1 GiB, "+memory+" memory", quantity(rates[2+i], " MB/s"), beside, rates[2+i]/min(rates[0], rates[1]), atLeast(0.9))
	}
}

// upload is a blob with its token, which is signed beforehand so that the client's work is not
// timed.
type upload struct {
	data  []byte
	token string
}

func signedUploads(seed string, count, size int) []upload {
	uploads := make([]upload, count)
	for i := range uploads {
		data := testkit.Bytes(fmt.Sprint(seed, i), size)
		uploads[i] = upload{data, testkit.Key("bench").Token(time.Now(), "upload", testkit.Hex(data))}
	}
	return uploads
}

func (u upload) sendTo(b *testing.B, server *launch.Server) {
	if got := server.Do("PUT", "/upload", u.data, "Authorization", u.token); got.Status != 201 {
		b.Errorf("an upload got %v", got)
	}
}

// smallUploads compares the rate of concurrent 64 KiB uploads with that of a loop that writes
// durable files.
func (t *table) smallUploads(b *testing.B) {
	const clients, count = 16, 3200
	uploads := signedUploads("small", count, 64<<10)
	rates := interleavedMedians(*runCount,
		func() float64 {
			dir := b.TempDir()
			temp := filepath.Join(dir, "temp")
			return perSecond(count, func() {
				for i, u := range uploads {
					writeAndSync(b, temp, u.data)
					testkit.Must(b, os.Rename(temp, filepath.Join(dir, fmt.Sprint(i))))
					testkit.Must(b, fsync.Folder(dir, os.Open, (*os.File).Sync))
				}
			})
		},
		func() float64 {
			server := launch.Start(b, b.TempDir())
			defer server.Kill()
			server.Listed(b, "")
			return perSecond(count, func() {
				var senders sync.WaitGroup
				for batch := range slices.Chunk(uploads, count/clients) {
					senders.Go(func() {
						for _, u := range batch {
							u.sendTo(b, server)
						}
					})
				}
				senders.Wait()
			})
		},
	)
	t.addRatio(b, "Signed uploads of 64 KiB from 16 clients", rates[1], "A plain fsync loop", rates[0], "/s", atLeast(1))
}

// firstByte measures how much later the first byte of a miss comes through Drupe than straight
// from the upstream.
func (t *table) firstByte(b *testing.B) {
	source := origin.Start(b, origin.Pause(2<<20, nil, origin.Serve(testkit.Bytes("cold", 64<<20))))
	server := launch.Start(b, b.TempDir(), "UPSTREAM_SERVERS="+source.URL)
	var asked int
	wait := func(url string) func() float64 {
		return func() float64 {
			asked++
			time.Sleep(20 * time.Millisecond) // for the last fill to reach its pause
			return timeRead(b, fmt.Sprintf("%s/%064d", url, asked), "", 1).Seconds() * 1000
		}
	}
	waits := interleavedMedians(5**runCount, wait(source.URL), wait(server.URL))
	t.add(b, "Delay to the first byte of a cold 64 MiB", quantity(waits[1], " ms"), "The upstream "+quantity(waits[0], " ms"), waits[1]-waits[0], atMost(5).in(" ms"))
}
