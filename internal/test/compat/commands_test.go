package compat_test

import (
	"encoding/json"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestEveryCommandListsItsFlags(t *testing.T) {
	overview := invocation{args: []string{"--help"}}.run(t).succeeded(t)
	for _, line := range fixture(t, "commands.txt") {
		words := strings.Fields(line)
		command, flags := words[0], words[1:]
		t.Run(command, func(t *testing.T) {
			if !strings.Contains(overview, "\n  "+command+" ") {
				t.Errorf("drupe --help does not list the command:\n%s", overview)
			}
			help := invocation{args: []string{command, "--help"}}.run(t).succeeded(t)
			if short := (invocation{args: []string{command, "-h"}}).run(t).succeeded(t); short != help {
				t.Errorf("-h and --help differ:\n%s", short)
			}
			// The help of serve, the default command, is the overview.
			if command != "serve" && !strings.Contains(help, "Usage: drupe "+command) {
				t.Errorf("the help is not this command's:\n%s", help)
			}
			for _, flag := range flags {
				if !regexp.MustCompile(`(?m)^ +(-\w, )?` + flag + `([=, ]|$)`).MatchString(help) {
					t.Errorf("the help does not list %s", flag)
				}
			}
		})
	}
}

func TestHelpShowsTheReleasedDefaults(t *testing.T) {
	helps := map[string]string{}
	for _, line := range fixture(t, "defaults.txt") {
		command, setting, _ := strings.Cut(line, " ")
		if helps[command] == "" {
			helps[command] = invocation{args: []string{command, "--help"}}.run(t).succeeded(t)
		}
		if !strings.Contains(helps[command], "["+setting+"]") {
			t.Errorf("drupe %s --help lacks [%s]", command, setting)
		}
	}
}

func mustContain(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in %q", part, text)
		}
	}
}

// The flags that are settings are proved by TestEverySettingIsRead. This runs the commands
// against a server, and looks for the effect of each other flag.
func TestEveryCommandAndFlagHasItsEffect(t *testing.T) {
	const key = testkit.Key("alice")
	dir, note, copied := t.TempDir(), []byte("a note"), []byte("a copy")
	hash, source := testkit.Hex(note), origin.Start(t, origin.Hold(copied))
	server := launch.Start(t, dir, "FEATURE_SHARE_ENABLED=public", "UPSTREAM_ALLOW_NETS=127.0.0.1")
	testkit.WriteFile(t, dir, "note", note, time.Now())
	env := []string{"DRUPE_SERVER=" + server.URL, "NOSTR_SECRET_KEY=" + key.Nsec()}
	drupe := func(args ...string) result { return invocation{args: args, env: env, dir: dir}.run(t) }
	prints := func(line string, parts ...string) string {
		t.Helper()
		stdout := drupe(strings.Fields(line)...).succeeded(t)
		mustContain(t, stdout, parts...)
		return stdout
	}
	// expiresInTwoHours checks the Unix time in a field of a JSON object.
	expiresInTwoHours := func(object, field string) {
		t.Helper()
		var fields map[string]any
		testkit.Must(t, json.Unmarshal([]byte(object), &fields))
		expiry, _ := fields[field].(float64)
		if left := time.Until(time.Unix(int64(expiry), 0)); left < 110*time.Minute || left > 121*time.Minute {
			t.Errorf("%s is not in two hours: %s", field, object)
		}
	}

	prints("version", "drupe ", runtime.GOOS)
	prints("health --bind-addr "+strings.TrimPrefix(server.URL, "http://"), "ok")
	prints("whoami --json", `"pubkey":"`+key.Hex())
	expiresInTwoHours(prints("token list --ttl 2h --json --server flag.test", `"host":"flag.test"`), "expiration")

	expiresInTwoHours(prints("put note --ttl 2h --type text/markdown --json", hash, `"type":"text/markdown`), "expiration")
	expiresInTwoHours(prints("mirror --ttl 2h --json "+source.URL+"/"+testkit.Hex(copied), testkit.Hex(copied)), "expiration")
	prints("get -o - "+hash, string(note))
	prints("get --output saved --json "+hash, `"path":"saved"`)
	others := []byte("another key's")
	server.Put("bob", others).Is(t, 201)
	if own := prints("ls --json", `"sha256":"`+hash); strings.Contains(own, testkit.Hex(others)) {
		t.Errorf("ls lists another key's blob: %s", own)
	}
	prints("ls --all", hash, testkit.Hex(others))
	prints("rm --json "+hash, `"sha256":"`+hash)
	server.Get(note).Is(t, 404)

	env = append(env, "DRUPE_PASSPHRASE=open sesame")
	shared := drupe("share", "note", "--ttl", "2h", "--downloads", "3", "--passphrase", "--qr", "--json")
	expiresInTwoHours(shared.succeeded(t), "expires")
	mustContain(t, shared.stdout, `"downloads":3`, `"passphrase":true`)
	mustContain(t, shared.stderr, "█")
	var link struct{ URL string }
	testkit.Must(t, json.Unmarshal([]byte(shared.stdout), &link))
	drupe("get", link.URL, "--resume", "nonsense").wantRefusal(t, "--resume takes the ticket")
	prints("get -o - "+link.URL, string(note))
	prints("share --status "+link.URL, "2 of 3 downloads left")

	server.Kill()
	damaged := testkit.ShardPath([]byte("other bytes"), ".txt")
	testkit.WriteFile(t, filepath.Join(dir, "files"), damaged, note, time.Now())
	prints("verify --repair", "1 damaged, 1 set aside")
	drupe("sync").wantRefusal(t, "there is no bucket to copy to")
}
