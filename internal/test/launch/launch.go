// Package launch builds the drupe binary and runs it, for tests and benchmarks.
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
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Command returns the binary, to be run in dir on a free loopback port, with no
// relays, no public CA, and no other settings than those given as NAME=value.
func Command(binary, dir string, settings ...string) *exec.Cmd {
	touchSources()
	command := exec.Command(binary)
	command.Dir = dir
	command.Env = append([]string{"BIND_ADDR=127.0.0.1:0", "NOSTR_RELAYS=off", "ACME_CA=https://127.0.0.1:0/unset"}, settings...)
	return command
}

// touchSources shows the test cache that the results depend on the binary's
// source. It knows only what a test imports, and what a running test opens.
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
	// Client is what Do asks with.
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

// StartCommand is Start for a Command that the test has added to.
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

// Wait returns all that the server logged and how it ended, once it has.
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
