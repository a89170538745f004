// Package launch builds the drupe binary and runs it, for tests and benchmarks. A package that
// uses it calls Main from its TestMain. Start runs a server, and client.go makes requests to one.
package launch

import (
	"bufio"
	"encoding/json"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Command returns a command that runs the binary in dir, on a free loopback port, with no relays
// and no public CA. Its environment has nothing else but the settings, each NAME=value.
func Command(binary, dir string, settings ...string) *exec.Cmd {
	touchOnce.Do(touchSources)
	command := exec.Command(binary)
	command.Dir = dir
	command.Env = append([]string{"BIND_ADDR=127.0.0.1:0", "NOSTR_RELAYS=off", "ACME_CA=https://127.0.0.1:0/unset"}, settings...)
	return command
}

var touchOnce sync.Once

// touchSources stats every file of the module, so that go test does not reuse a cached result
// after the binary's source has changed. The cache tracks only what a test imports, and the files
// that it touches.
func touchSources() {
	_ = filepath.WalkDir("../../..", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "node_modules", "files"}, entry.Name()):
			return fs.SkipDir
		case !entry.IsDir():
			_, _ = os.Stat(path)
		}
		return nil
	})
}

// Server is a running drupe.
type Server struct {
	URL string
	// Client makes the requests of Do.
	Client  *http.Client
	Process *os.Process

	log    strings.Builder
	exited chan struct{}
	exit   error
}

// Start runs a server until the test ends, and returns once it listens.
func Start(t testing.TB, dir string, settings ...string) *Server {
	t.Helper()
	return StartCommand(t, Command(Binary(t), dir, settings...))
}

// StartCommand is like Start, for a Command that the test has changed.
func StartCommand(t testing.TB, command *exec.Cmd) *Server {
	t.Helper()
	stderr, err := command.StderrPipe()
	testkit.Must(t, err)
	testkit.Must(t, command.Start())
	s := &Server{Process: command.Process, exited: make(chan struct{})}
	s.Client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}, Timeout: time.Minute}
	t.Cleanup(s.Kill)

	listening := make(chan string, 1)
	go func() {
		defer close(s.exited)
		for lines := bufio.NewScanner(stderr); lines.Scan(); {
			s.log.WriteString(lines.Text() + "\n")
			var line struct{ Address string }
			if json.Unmarshal(lines.Bytes(), &line) == nil && line.Address != "" {
				listening <- line.Address
			}
		}
		s.exit = command.Wait()
	}()
	select {
	case address := <-listening:
		s.URL = "http://" + address
	case <-s.exited:
		t.Fatalf("drupe did not start: %v\n%s", s.exit, &s.log)
	}
	return s
}

// Wait waits for the server to exit, and returns all that it logged and its exit error.
func (s *Server) Wait() (log string, exit error) {
	<-s.exited
	return s.log.String(), s.exit
}

// Kill ends the server with no chance to clean up.
func (s *Server) Kill() {
	_ = s.Process.Kill()
	<-s.exited
	s.Client.CloseIdleConnections()
}
