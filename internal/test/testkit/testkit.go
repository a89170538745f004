// Package testkit holds the helpers that the tests of several packages share: sample blobs, keys,
// tokens, a fake clock, and ways to read and write a storage folder.
package testkit

import (
	"crypto/sha256"
	"embed"
	"encoding/hex"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// The samples are FFmpeg's test picture at 96x64, and its sine tone.
//
//go:embed testdata
var samples embed.FS

// Sample returns a small, real media file from testdata.
func Sample(name string) []byte {
	data, err := samples.ReadFile("testdata/" + name)
	if err != nil {
		panic(err)
	}
	return data
}

// Bytes returns size bytes that depend only on seed, and have no recognizable type.
func Bytes(seed string, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(seed))).Read(data)
	if size > 8 {
		copy(data, "\x00\x07\x00\x07")
	}
	return data
}

// Hex returns the SHA-256 of data in hex.
func Hex(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// Clock is a fake clock, which moves only when Advance is called. It is safe for concurrent use.
type Clock struct{ nanos atomic.Int64 }

// NewClock returns a clock that is set to the present whole second, so that real tokens and file
// times agree with it.
func NewClock() *Clock {
	clock := &Clock{}
	clock.nanos.Store(time.Now().Truncate(time.Second).UnixNano())
	return clock
}

// Now returns the clock's time.
func (c *Clock) Now() time.Time { return time.Unix(0, c.nanos.Load()) }

// Advance moves the clock.
func (c *Clock) Advance(by time.Duration) { c.nanos.Add(int64(by)) }

// Fataler is the part of testing.TB that rapid's property tests have too.
type Fataler interface {
	Helper()
	Fatal(args ...any)
}

// Must stops the test on an error.
func Must(t Fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// URL parses a URL, and stops the test if it is malformed.
func URL(t Fataler, text string) *url.URL {
	t.Helper()
	parsed, err := url.Parse(text)
	Must(t, err)
	return parsed
}

// Listen returns a listener on a free loopback port.
func Listen(t Fataler) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	return listener
}

// FreePort returns a loopback port on which nothing listens, for a server that must be told its
// port. Until the test ends an idle connection holds the port, so Linux gives it to no listener
// on port 0, in any process. A server that names it and sets SO_REUSEADDR can still listen on it.
func FreePort(t testing.TB) int {
	t.Helper()
	listener := Listen(t)
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	Must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	holder, err := listener.Accept()
	Must(t, err)
	t.Cleanup(func() { _ = holder.Close() })
	return listener.Addr().(*net.TCPAddr).Port
}

// Needs skips the test if lack is not nil, which means that this machine lacks what the test
// needs. In CI it fails the test instead.
func Needs(t testing.TB, what string, lack error) {
	t.Helper()
	switch {
	case lack == nil:
	case os.Getenv("CI") != "":
		t.Fatalf("this needs %s: %v", what, lack)
	default:
		t.Skipf("this needs %s: %v", what, lack)
	}
}

// ShardPath returns the path, within a storage folder, of the file that is named for data's hash
// and the suffix.
func ShardPath(data []byte, suffix string) string {
	hash := Hex(data)
	return hash[:1] + "/" + hash[1:2] + "/" + hash + suffix
}

// WriteFile writes a file under dir with the given modification time, and creates its folders.
func WriteFile(t Fataler, dir, name string, data []byte, modified time.Time) {
	t.Helper()
	path := filepath.Join(dir, name)
	Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Must(t, os.WriteFile(path, data, 0o644))
	Must(t, os.Chtimes(path, modified, modified))
}

// Files returns the size of each file in a storage folder, by its relative path with slashes. Of
// the state folder .drupe, it includes only the temp files.
func Files(t Fataler, dir string) map[string]int64 {
	t.Helper()
	files := map[string]int64{}
	Must(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || strings.HasPrefix(path, ".drupe/") && !strings.HasPrefix(path, ".drupe/tmp/") {
			return err
		}
		if stat, err := entry.Info(); err == nil { // else it has just been removed
			files[path] = stat.Size()
		}
		return nil
	}))
	return files
}

// Eventually polls until holds returns true, and stops the test after a minute. It is for
// background work that gives no signal. what completes "gave up waiting until".
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
