// Package gateway runs versitygw, a real S3 server, for tests and benchmarks.
package gateway

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// The name of the server's one bucket, and its credentials.
const (
	Name      = "blobs"
	AccessKey = "test-access-key"
	SecretKey = "test-secret-key"
)

// Server is a running versitygw with one bucket.
type Server struct {
	URL string
	// Dir is the folder that holds the bucket's objects as files.
	Dir string

	t       testing.TB
	command *exec.Cmd
}

// Start runs a server on loopback until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	_, err := exec.LookPath("versitygw")
	testkit.Needs(t, "versitygw", err)
	s := &Server{URL: fmt.Sprint("http://127.0.0.1:", testkit.FreePort(t)), Dir: filepath.Join(t.TempDir(), Name), t: t}
	testkit.Must(t, os.Mkdir(s.Dir, 0o755))
	t.Cleanup(s.Kill)
	s.Restart()
	return s
}

// Restart starts the server on its address, as after Kill, and returns once it listens.
func (s *Server) Restart() {
	s.t.Helper()
	address := strings.TrimPrefix(s.URL, "http://")
	s.command = exec.Command("versitygw", "--quiet", "--keep-alive", "--port", address, "--access", AccessKey, "--secret", SecretKey, "posix", filepath.Dir(s.Dir))
	s.command.Env = []string{}
	testkit.Must(s.t, s.command.Start())
	testkit.Eventually(s.t, "versitygw listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
}

// Kill ends the server with no chance to clean up.
func (s *Server) Kill() {
	if s.command != nil && s.command.Process != nil {
		_ = s.command.Process.Kill()
		_ = s.command.Wait()
	}
	s.command = nil
}

// Settings returns what Drupe needs to use the bucket, as NAME=value.
func (s *Server) Settings() []string {
	return []string{"S3_ENDPOINT=" + s.URL, "S3_BUCKET=" + Name, "S3_ACCESS_KEY_ID=" + AccessKey, "S3_SECRET_ACCESS_KEY=" + SecretKey}
}

// Open returns a client of the bucket at url, which is closed when the test ends. A timeout of 0
// means 10 seconds, which is enough on a busy machine.
func Open(t testing.TB, url string, timeout time.Duration) *s3.Bucket {
	t.Helper()
	if timeout == 0 {
		timeout = 10 * time.Second
	}
	bucket, err := s3.Open(s3.Options{Endpoint: testkit.URL(t, url), Name: Name, AccessKey: AccessKey, SecretKey: SecretKey, Timeout: timeout})
	testkit.Must(t, err)
	t.Cleanup(bucket.Close)
	return bucket
}

// Keys returns the sorted keys of the objects that have the prefix. It reads the server's folder,
// and makes no request.
func (s *Server) Keys(prefix string) (keys []string) {
	_ = fs.WalkDir(os.DirFS(s.Dir), ".", func(key string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && strings.HasPrefix(key, prefix) && !strings.HasPrefix(key, ".sgwtmp") {
			keys = append(keys, key)
		}
		return nil // a folder may go while it is read
	})
	return keys
}

// Blobs returns the keys of the blobs, which are all those outside .drupe/.
func (s *Server) Blobs() []string {
	return slices.DeleteFunc(s.Keys(""), func(key string) bool { return strings.HasPrefix(key, ".drupe/") })
}

// Parts counts the parts of unfinished multipart uploads.
func (s *Server) Parts() int {
	parts, _ := filepath.Glob(filepath.Join(s.Dir, ".sgwtmp", "multipart", "*", "*", "*"))
	return len(parts)
}
