//go:build linux

package proof

import (
	"flag"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var buildImage = flag.Bool("image", false, "follow the Dockerfile, which compiles everything afresh")

// image is the Dockerfile's last stage as a folder, made with no Docker engine.
type image struct {
	t                *testing.T
	root, workdir    string
	user, hostUser   int
	env              []string
	entry, healthCmd []string
}

// followDockerfile runs the Dockerfile's instructions on this machine, and returns the image that
// results.
func followDockerfile(t *testing.T) *image {
	text, err := os.ReadFile("../../../Dockerfile")
	must(t, err)
	out := t.TempDir()
	m := &image{t: t, root: t.TempDir(), hostUser: os.Geteuid()}
	must(t, os.Chmod(filepath.Dir(m.root), 0o755))
	shell := func(script string) {
		command := exec.Command("sh", "-c", strings.ReplaceAll(script, "/out/", out+"/"))
		command.Dir = "../../.."
		if said, err := command.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", script, err, said)
		}
	}
	for line := range strings.Lines(string(text)) {
		instruction, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		words := strings.Fields(rest)
		quoted := strings.Fields(regexp.MustCompile(`^.*\[|[\]",]`).ReplaceAllString(rest, ""))
		switch instruction {
		case "RUN":
			shell(rest)
		case "COPY":
			if words[0] != "--from=build" {
				continue
			}
			from := words[len(words)-2]
			if owner, chown := strings.CutPrefix(words[1], "--chown="); chown && os.Geteuid() == 0 {
				shell("chown -R " + owner + " " + from + "*")
			}
			shell("cp -a " + from + "* " + m.root + words[len(words)-1])
		case "USER":
			m.user, err = strconv.Atoi(strings.Split(rest, ":")[0])
			must(t, err)
		case "WORKDIR":
			m.workdir = rest
		case "ENV":
			m.env = words
		case "ENTRYPOINT":
			m.entry = quoted
		case "HEALTHCHECK":
			m.healthCmd = quoted
		}
	}
	if os.Geteuid() == 0 {
		m.hostUser = m.user
	}
	return m
}

// command returns a command that runs chrooted in the image as its user, on loopback and with no
// public relay or CA.
func (m *image) command(args []string, settings ...string) *exec.Cmd {
	command := launch.Command("/usr/local/bin/"+args[0], m.workdir, settings...)
	command.Args, command.Env = args, slices.Concat(m.env, command.Env)
	inNamespace(m.t, command, m.user, m.hostUser)
	command.SysProcAttr.Chroot = m.root
	return command
}

func TestImageRunsUnprivilegedInAnEmptyRoot(t *testing.T) {
	if !*buildImage {
		t.Skip("give -image to run this")
	}
	m := followDockerfile(t)
	if roots, err := fs.ReadFile(os.DirFS(m.root), "etc/ssl/certs/ca-certificates.crt"); m.user == 0 || len(roots) == 0 {
		t.Fatalf("the user is %d, and reading the roots gave %v", m.user, err)
	}
	data, volume := []byte("in a container"), filepath.Join(m.root, "app/files")
	for _, https := range []string{"ENABLE_HTTPS=false", "ENABLE_HTTPS=true"} {
		server := launch.StartCommand(t, m.command(m.entry, https))
		health := func() error { return m.command(m.healthCmd, https, "BIND_ADDR="+server.URL[len("http://"):]).Run() }
		if must(t, health()); https == "ENABLE_HTTPS=false" {
			server.Put(alice, data).Is(t, 201)
		}
		if server.Kill(); health() == nil {
			t.Error("a dead server is healthy")
		}
	}
	if files := testkit.Files(t, volume); len(files) != 1 {
		t.Errorf("the volume has %v", files)
	}

	// What is left of a folder that root wrote, after a chown with no -R.
	shard := filepath.Join(volume, testkit.ShardPath(data, "")[:3])
	must(t, os.Chmod(shard, 0o555))
	server := launch.StartCommand(t, m.command(m.entry))
	server.Kill()
	must(t, os.Chmod(shard, 0o755))
	warned, _ := server.Wait()

	must(t, os.RemoveAll(volume))
	testkit.WriteFile(t, volume, "from Almond", nil, time.Now())
	must(t, os.Chmod(volume, 0o555))
	refused, err := m.command(m.entry).CombinedOutput()
	must(t, os.Chmod(volume, 0o755))
	const advice = "chown -R 65532:65532 /app/files"
	if err == nil || !strings.Contains(string(refused), advice) || !strings.Contains(warned, advice) {
		t.Errorf("got %v: %s\nand for a locked shard:\n%s", err, refused, warned)
	}
}
