package compat_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestMain(m *testing.M) { os.Exit(launch.Main(m)) }

const (
	exitUsage = 2
	// badValue is refused by every setting, even by those that take a path or a password.
	badValue = "no\x01good"
)

// fixture returns the lines of a file in testdata, without its comments.
func fixture(t *testing.T, name string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("testdata", name))
	testkit.Must(t, err)
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, "#") })
}

// invocation is one run of the binary.
type invocation struct {
	args []string
	// env and dotenv are NAME=value lines for the environment and for .env.
	env, dotenv []string
	// dir is the working and home folder. If it is empty, a new one is used.
	dir string
}

// result is what an invocation printed, and its exit code.
type result struct {
	stdout, stderr string
	code           int
}

// run waits for the binary to exit, and kills it if it has not within 30 seconds.
func (i invocation) run(t *testing.T) result {
	t.Helper()
	if i.dir == "" {
		i.dir = t.TempDir()
	}
	command := launch.Command(launch.Binary(t), i.dir)
	for _, line := range i.dotenv { // or launch's value for the same name would win
		name, _, _ := strings.Cut(line, "=")
		command.Env = slices.DeleteFunc(command.Env, func(set string) bool { return strings.HasPrefix(set, name+"=") })
	}
	testkit.Must(t, os.WriteFile(filepath.Join(i.dir, ".env"), []byte(strings.Join(i.dotenv, "\n")), 0o600))
	command.Env = slices.Concat(command.Env, []string{"HOME=" + i.dir, "AppData=" + i.dir, "LocalAppData=" + i.dir}, i.env)
	command.Args = append(command.Args, i.args...)
	var stdout, stderr bytes.Buffer
	command.Stdout, command.Stderr = &stdout, &stderr
	testkit.Must(t, command.Start())
	defer time.AfterFunc(30*time.Second, func() { _ = command.Process.Kill() }).Stop()
	_ = command.Wait()
	return result{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// wantRefusal checks that the run ended as bad usage, and that stderr has each of the texts.
func (r result) wantRefusal(t *testing.T, texts ...string) {
	t.Helper()
	missing := slices.DeleteFunc(slices.Clone(texts), func(text string) bool { return strings.Contains(r.stderr, text) })
	if r.code != exitUsage || len(missing) > 0 {
		t.Errorf("got exit code %d, want %d; stderr lacks %q:\n%s", r.code, exitUsage, missing, r.stderr)
	}
}

// succeeded stops the test unless the exit code is 0, and returns stdout without its last line break.
func (r result) succeeded(t *testing.T) string {
	t.Helper()
	if r.code != 0 {
		t.Fatalf("got exit code %d:\n%s%s", r.code, r.stdout, r.stderr)
	}
	return strings.TrimSpace(r.stdout)
}
