package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/nbd-wtf/go-nostr/nip19"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func (u *user) keyPath() string {
	if runtime.GOOS == "darwin" {
		return filepath.Join(u.home, "Library", "Application Support", "drupe", "key")
	}
	return filepath.Join(u.home, "drupe", "key")
}

func secretHex(t *testing.T, key testkit.Key) string {
	_, secret, err := nip19.Decode(key.Nsec())
	must(t, err)
	return secret.(string)
}

func TestFirstRunsAtOnceAgreeOnOnePrivateKey(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	var commands []*exec.Cmd
	for range 8 {
		commands = append(commands, u.command("whoami"))
	}
	for _, command := range commands {
		must(t, command.Start())
	}
	npubs, notices := map[string]bool{}, ""
	for _, command := range commands {
		said := u.finish(done, command)
		npubs[said.stdout], notices = true, notices+said.stderr
	}
	same(t, len(npubs), 1)
	same(t, strings.Count(notices, "made a new key"), 1)
	mustOmit(t, notices, "nsec", "secret key]")
	same(t, strings.Join(namesIn(t, filepath.Dir(u.keyPath())), " "), "key")
	if runtime.GOOS == "windows" {
		return
	}
	for path, want := range map[string]os.FileMode{u.keyPath(): 0o600, filepath.Dir(u.keyPath()): 0o700} {
		stat, err := os.Stat(path)
		must(t, err)
		same(t, stat.Mode().Perm(), want)
	}
	must(t, os.Chmod(u.keyPath(), 0o644))
	mustMention(t, u.run(done, "whoami").stderr, "chmod 600")
}

func TestDamagedKeyFileIsNeverReplaced(t *testing.T) {
	t.Parallel()
	u, damaged := newUser(t), alice.Nsec()[:40]
	u.run(done, "whoami")
	must(t, os.WriteFile(u.keyPath(), []byte(damaged), 0o600))
	said := u.run(failed, "whoami")
	mustMention(t, said.stderr, u.keyPath(), "cut short", "move it away")
	mustOmit(t, said.stderr, damaged[5:])
	kept, err := os.ReadFile(u.keyPath())
	must(t, err)
	same(t, string(kept), damaged)
	same(t, u.with("NOSTR_SECRET_KEY="+secretHex(t, alice)).run(done, "whoami"), outcome{stdout: alice.Npub() + "\n"})
}

func TestBadSecretKeyNeverFallsBackToAFile(t *testing.T) {
	t.Parallel()
	for _, bad := range []string{alice.Npub(), secretHex(t, alice)[:63]} {
		u := newUser(t, "NOSTR_SECRET_KEY="+bad)
		for _, args := range [][]string{{"put", u.write("a", photo)}, {"ls"}, {"rm", testkit.Hex(photo)}, {"token", "list"}} {
			said := u.run(badUsage, args...)
			mustMention(t, said.stderr, "NOSTR_SECRET_KEY (from the environment)")
			mustOmit(t, said.stderr, bad[8:])
		}
		same(t, len(namesIn(t, u.home)), 0)
	}
}

func TestSecretInTheWrongPlaceIsNeitherShownNorSent(t *testing.T) {
	t.Parallel()
	server := origin.Start(t, origin.Status(http.StatusOK))
	u, secret := aliceAt(t, server.URL), secretHex(t, alice)
	withPassword := "http://me:hunter2@" + server.Host()
	for _, args := range [][]string{
		{"ls", secret}, {"ls", alice.Nsec()}, {"get", strings.ToUpper(secret)}, {"put", secret}, {"whoami", secret}, {"token", secret},
		{"ls", "--server", alice.Nsec()}, {"ls", "--server", withPassword}, {"get", withPassword + "/" + testkit.Hex(photo)},
	} {
		said := u.run(badUsage, args...)
		mustOmit(t, strings.ToLower(said.stdout+said.stderr), secret, alice.Nsec()[5:], "hunter2")
	}
	said := u.run(failed, "put", "--json", alice.Nsec())
	mustOmit(t, said.stdout+said.stderr, alice.Nsec()[5:])
	server.WasAsked(t)
}
