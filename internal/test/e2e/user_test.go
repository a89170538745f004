package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/signed"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// The exit codes of the client commands, which are a promise.
const done, failed, badUsage, notFound, refused, mismatch, unreachable = 0, 1, 2, 3, 4, 5, 6

// user runs client commands, with a folder, a home and a temp folder of their own.
type user struct {
	t               *testing.T
	dir, home, temp string
	settings        []string
}

// newUser returns a user with the settings, each NAME=value. Unless they name a server, the
// commands use port 0, where nothing listens.
func newUser(t *testing.T, settings ...string) *user {
	u := &user{t: t, dir: t.TempDir(), home: t.TempDir(), temp: t.TempDir()}
	u.settings = launch.Command(launch.Binary(t), u.dir, "HOME="+u.home, "XDG_CONFIG_HOME="+u.home, "AppData="+u.home, "TMPDIR="+u.temp, "TMP="+u.temp).Env
	return u.with(settings...)
}

// aliceAt returns a user who has alice's key, and uses the given server.
func aliceAt(t *testing.T, server string) *user {
	return newUser(t, "DRUPE_SERVER="+server, "NOSTR_SECRET_KEY="+alice.Nsec())
}

// with returns a copy of the user with more settings.
func (u user) with(settings ...string) *user {
	u.settings = slices.Concat(u.settings, settings)
	return &u
}

func (u *user) command(args ...string) *exec.Cmd {
	command := exec.Command(launch.Binary(u.t), args...)
	command.Dir, command.Env = u.dir, u.settings
	command.Stdout, command.Stderr = &bytes.Buffer{}, &bytes.Buffer{}
	return command
}

// outcome is what a command printed.
type outcome struct{ stdout, stderr string }

func (o outcome) lines() []string { return strings.Split(strings.TrimSuffix(o.stdout, "\n"), "\n") }

// run runs a command, and stops the test unless it exits with code.
func (u *user) run(code int, args ...string) outcome {
	u.t.Helper()
	return u.finish(code, u.command(args...))
}

// finish waits for a command, which it starts if need be. It stops the test unless the exit code
// is code, and fails it if a temp file is left.
func (u *user) finish(code int, command *exec.Cmd) (o outcome) {
	u.t.Helper()
	if command.Process == nil {
		must(u.t, command.Start())
	}
	_ = command.Wait()
	if text, ok := command.Stdout.(*bytes.Buffer); ok {
		o.stdout = text.String()
	}
	if text, ok := command.Stderr.(*bytes.Buffer); ok {
		o.stderr = text.String()
	}
	if command.ProcessState.ExitCode() != code {
		u.t.Fatalf("drupe %v: %v, want %d\n%.500s\n%s", command.Args[1:], command.ProcessState, code, o.stdout, o.stderr)
	}
	if left := namesIn(u.t, u.temp); len(left) > 0 {
		u.t.Errorf("drupe %v left %v in the temp folder", command.Args[1:], left)
	}
	return o
}

// write creates a file in the user's folder, and returns its name.
func (u *user) write(name string, data []byte) string {
	testkit.WriteFile(u.t, u.dir, name, data, time.Now().Add(-time.Hour))
	return name
}

// has checks that the user's folder holds exactly these files.
func (u *user) has(want map[string][]byte) {
	u.t.Helper()
	if names := namesIn(u.t, u.dir); len(names) != len(want) {
		u.t.Fatalf("the folder has %v, want %d files", names, len(want))
	}
	for name, data := range want {
		if got, err := os.ReadFile(filepath.Join(u.dir, name)); err != nil || !bytes.Equal(got, data) {
			u.t.Errorf("%s has %d other bytes: %v", name, len(got), err)
		}
	}
}

func namesIn(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func same[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %#v, want %#v", got, want)
	}
}

func mustOmit(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%q is in %q", part, text)
		}
	}
}

func objectIn(t *testing.T, line string) (object map[string]any) {
	t.Helper()
	must(t, json.Unmarshal([]byte(line), &object))
	return object
}

// tagOf returns the values of a token's tag, joined by commas. It decodes the token as the
// strictest servers do, and returns "" unless it is well signed.
func tagOf(authorization, name string) string {
	var event nostr.Event
	text, err := base64.StdEncoding.Strict().DecodeString(strings.TrimPrefix(authorization, "Nostr "))
	if err != nil || json.Unmarshal(text, &event) != nil {
		return ""
	}
	if _, err := signed.Author(&event); err != nil {
		return ""
	}
	return strings.Join(signed.Values(event.Tags, name), ",")
}
